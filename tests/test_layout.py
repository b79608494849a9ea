"""Imports run one way, down the table of packages in docs/development.md."""

import ast
import re
from pathlib import Path

import ssinference

SOURCE = Path(ssinference.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "development.md"


def packages_from_the_top():
    table = PAGE.read_text(encoding="utf-8").split("| Package |")[1].split("\n\n")[0]
    first_cells = "".join(line.split("|")[1] for line in table.splitlines()[2:])
    return re.findall(r"`(\w+)", first_cells)


def test_the_table_has_every_package_and_module():
    present = {path.stem for path in SOURCE.iterdir() if path.is_dir() or path.suffix == ".py"}
    assert set(packages_from_the_top()) == {name for name in present if not name.startswith("_")}


def test_no_package_imports_from_one_above_it():
    order = packages_from_the_top()
    upward = []
    for path in SOURCE.glob("*/**/*.py"):
        above = order[: order.index(path.relative_to(SOURCE).parts[0])]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                upward += [
                    (path.name, node.module)
                    for package in above
                    if f"{node.module}.".startswith(f"ssinference.{package}.")
                ]
    assert upward == []
