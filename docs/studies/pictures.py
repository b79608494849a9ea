"""Draw the pictures in docs/images, by running the examples of the pages that show them.

python docs/studies/pictures.py
"""

import contextlib
import io
import os
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from ssinference import SSMean

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs" / "images"


def run_examples(page):
    """Run a page's Python in the current folder, and return the names that it made."""
    names = {}
    with contextlib.redirect_stdout(io.StringIO()):
        for code in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
            exec(code, names)
    return names


def first_example():
    names = run_examples(ROOT / "README.md")
    posts, ours = names["posts"], names["spam"]
    fits = {
        "LLM judge alone\n(20,000 posts)": (SSMean(posts.judge).fit(), "tab:red"),
        "Human labels alone\n(300 posts)": (ours.supervised, "tab:gray"),
        "ssinference\n(both)": (ours, "tab:blue"),
    }
    figure, ax = plt.subplots(figsize=(7, 2.2), layout="constrained")
    for row, (fit, colour) in enumerate(fits.values()):
        ax.hlines(row, *fit.conf_int().iloc[0], color=colour, linewidth=2.5)
        ax.plot(fit.params.iloc[0], row, "o", color=colour, markersize=5)
    ax.axvline(posts.spam.mean(), color="black", linestyle=":", linewidth=1)
    ax.annotate(" truth", (posts.spam.mean(), -0.2))
    ax.set_yticks(range(len(fits)), fits)
    ax.set(ylim=(2.5, -0.5), xlabel="share of spam, with 95% interval")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "first-example.png", dpi=110)


if __name__ == "__main__":
    first_example()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in (ROOT / "docs").glob("*.md"):
            shown = re.findall(r"\]\(images/(.*?)\)", page.read_text("utf-8"))
            if shown:
                run_examples(page)
            for name in shown:
                shutil.copy(name, IMAGES / name)
        os.chdir(ROOT)
