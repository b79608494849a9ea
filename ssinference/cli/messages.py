"""Errors and warnings on one line, with Python's options spelled as flags."""

from __future__ import annotations

import re
import sys
from typing import Any

# Options whose flags have another name or form.
_RESPELLINGS = (
    (r'conf_int\(method="(\w+)"\)|\bmethod="(\w+)"', r"--interval \1\2"),
    (r'fit\(cov_type="(\w+)"\)|\bcov_type="(\w+)"', r"--cov-type \1\2"),
    (r'cov_kwds=\{"groups": [\w.]+\}', "--groups COLUMN"),
    (r'predicted=\{"([^"]*)": "([^"]*)"\}', r"--predicted \1=\2"),
    (r"\bdayfirst=True", "--dayfirst"),
    (r"\bdayfirst=False", "--no-dayfirst"),
    (r"\b(text|na_values)=\[([^\]]*)\]", r"\1=\2"),
)
_OPTION = re.compile(
    r"(?<![\w(\[/'])(missing|series|offset|learner|folds|seed|reps|weights|label_prob|by|control|"
    r"pool|thin_groups|key|planned|score|columns|half_width|effect|power|nobs|std_dev|proportion|"
    r"r_squared|sensitivity|specificity|arms|alpha|alternative|"
    r"predicted|absorb|exposure|family|"
    r"auxiliary|population|population_means|population_size|truncate|sep|decimal|thousands|"
    r"encoding|header|sheet|na_values|text)=( ?)"
)
_SPACE_BEFORE_PUNCTUATION = re.compile(r" ([,.])(?= |$)")


class Messenger:
    """Prints one command's errors and warnings to stderr."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def error(self, message: object) -> None:
        """Print an error."""
        self._print("error", message)

    def warning(self, message: object, *args: Any, **kwargs: Any) -> None:
        """Print a warning, once. This stands in for `warnings.showwarning`."""
        if str(message) not in self._warned:
            self._warned.add(str(message))
            self._print("warning", message)

    def _print(self, kind: str, message: object) -> None:
        text = " ".join(str(message).split())
        for pattern, flag in _RESPELLINGS:
            text = re.sub(pattern, flag, text)
        text = _OPTION.sub(self._as_flag, text)
        text = _SPACE_BEFORE_PUNCTUATION.sub(r"\1", text)
        print(f"ssinference: {kind}: {text}", file=sys.stderr)

    def _as_flag(self, option: re.Match[str]) -> str:
        return f"--{option[1].replace('_', '-')} "
