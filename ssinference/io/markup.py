"""Text made safe for HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence


def _greek_name(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.title() if letter.isupper() else name


# Signs and Greek letters at which pdflatex would stop.
_SIGNS = {
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "≡": r"\equiv", "∼": r"\sim"},
    **{"∞": r"\infty", "−": "-", "√": r"\surd", "∑": r"\sum", "∈": r"\in", "′": "'"},
    **{"≦": r"\leq", "≧": r"\geq", "⩽": r"\leq", "⩾": r"\geq", "⇒": r"\Rightarrow"},
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_MATHEMATICS = _SIGNS | {letter: "\\" + _greek_name(letter) for letter in _GREEK}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After a line break, a bracket or a star would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **dict.fromkeys(map(chr, [*range(32), 127]), " "),  # control characters
    **{sign: f"${command}$" for sign, command in _MATHEMATICS.items()},
}
_FIGURE = re.compile(r"\(?-?([\d.,]+(e[-+]?\d+)?|inf)\)?\**")


class Figure(str):
    """A number that we formatted, as against text that may be the user's."""


def figure_or_text(value: object) -> str:
    """Mark a cell that statsmodels or the user made as a figure, unless it is text."""
    text = str(value).strip()
    return Figure(text) if _FIGURE.fullmatch(text) else text


def latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    if isinstance(text, Figure):
        signed = re.sub(r"^-", "$-$", text)
        return re.sub(r"\*+$", r"$^{\g<0>}$", signed)
    escaped = "".join(_LATEX.get(character, character) for character in text)
    return re.sub(r"-(?=-)", "-{}", escaped)  # or two hyphens would become a dash


def html_text(text: str) -> str:
    """Escape text for HTML, and keep a notebook from reading dollars as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def csv_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and not isinstance(text, Figure) else text


def csv_lines(rows: Iterable[Sequence[str]]) -> str:
    """Write rows as CSV."""
    lines = []
    for row in rows:
        out = io.StringIO()
        # The writer's own line ending, CRLF, makes it quote a cell with either character.
        csv.writer(out).writerow(map(csv_text, row))
        lines.append(out.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)
