"""The command line. Only `argparse` is imported until there is work to do."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from ssinference.cli.arguments import build_parser
from ssinference.errors import DataError

# Messages name options as Python does; on the command line they are flags.
_AS_FLAGS = (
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


def _one_line(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for pattern, flag in _AS_FLAGS:
        text = re.sub(pattern, flag, text)
    text = _OPTION.sub(lambda found: f"--{found[1].replace('_', '-')} ", text)
    print(
        f"ssinference: {kind}: {re.sub(r' ([,.])(?= |$)', lambda m: m[1], text)}", file=sys.stderr
    )


def _show_warning(shown: set[str], message: Warning | str, *args: Any, **kwargs: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        _one_line("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 2 for bad input."""
    arguments = build_parser().parse_args(argv)
    from ssinference.cli.commands import run

    if hasattr(sys.stdout, "reconfigure"):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, set())
            print(run(arguments).rstrip("\n"), flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (DataError, ImportError, OSError) as error:
        _one_line("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
