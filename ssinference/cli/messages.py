"""Errors and warnings on one line, with Python's options spelled as flags."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from typing import Any

from ssinference.cli import flags
from ssinference.cli.commands import Command
from ssinference.cli.values import listed_columns

# Options whose flags have another name or form.
_RESPELLINGS = (
    (r'conf_int\(method="(\w+)"\)|\bmethod="(\w+)"', r"--interval \1\2"),
    (r'fit\(cov_type="(\w+)"\)|\bcov_type="(\w+)"', r"--cov-type \1\2"),
    (r'fit\(interval="(\w+)"\)|\binterval="(\w+)"', r"--interval \1\2"),
    (r'cov_kwds=\{"(groups|strata)": [\w.]+\}', r"--\1 COLUMN"),
    (r'predicted=\{"([^"]*)": "([^"]*)"\}', r"--predicted \1=\2"),
    (r"\bdayfirst=True", "--dayfirst"),
    (r"\bdayfirst=False", "--no-dayfirst"),
    (r"\b(text|na_values)=\[([^\]]*)\]", r"\1=\2"),
)
_OPTION = re.compile(r"(?<![\w(\[/'])(\w+)= ?")
_SPACE_BEFORE_PUNCTUATION = re.compile(r" ([,.])(?= |$)")


class Messenger:
    """Prints one command's errors and warnings to stderr."""

    def __init__(self, command: Command, given: Mapping[str, Any]) -> None:
        # Saved results have notes that name the options of the command that fitted them.
        sections = [flags.MODEL, flags.INFERENCE, flags.FILES, flags.OUTPUT, *command.sections]
        names = {flag.name for section in sections for flag in section.flags}
        # A group is written as column=value too, and its column may have an option's name.
        groups = listed_columns(given.get("by", []), ())
        self._options = names.difference(groups)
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
        if option[1] not in self._options:
            return option[0]
        return f"--{option[1].replace('_', '-')} "
