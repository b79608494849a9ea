"""The command line: run a command, and print its errors and warnings in the terms of its flags.

Only `argparse` is imported until there is work to do. A new flag is one entry in flags.py, and a
new command one entry in commands.py.
"""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ssinference.cli import flags
from ssinference.cli.commands import COMMANDS, Command, build_parser
from ssinference.cli.values import listed_columns
from ssinference.errors import DataError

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


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 2 for bad input."""
    arguments = vars(build_parser().parse_args(argv))
    given = {name: value for name, value in arguments.items() if value is not None}
    command = COMMANDS[given["command"]]
    messenger = _Messenger(command, given)

    if hasattr(sys.stdout, "reconfigure"):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = messenger.warning
            text = command.run(given)
            print(text.rstrip("\n"), flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (DataError, ImportError, OSError) as error:
        messenger.error(error)
        return 2
    except MemoryError as error:
        messenger.error(str(error) or "There is not enough memory.")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


class _Messenger:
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
