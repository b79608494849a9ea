"""Every example in the README and the docs runs, and prints what the page shows."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import ssinference
from ssinference.cli import main
from ssinference.models import mean

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)


def trimmed(text):
    return [line.rstrip() for line in text.strip("\n").splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "console" else ():
            assert main(shlex.split(line.removeprefix("$ ssinference "))) == 0
        printed = capsys.readouterr().out
        assert not shown or trimmed(printed) == trimmed(shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_docstring_example():
    outcome = doctest.testmod(mean)
    assert outcome.attempted and not outcome.failed


def test_the_api_page_names_the_whole_public_surface():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for name in dir(ssinference.SSResults) if not name.startswith("_")]
    modules = [*ssinference.risk.__all__, *ssinference.datasets.__all__]
    for name in [*ssinference.__all__, *members, *modules]:
        assert re.search(rf"`[\w.]*\b{name}\b", page), name
