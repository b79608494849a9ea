"""The command line. Only `argparse` is imported until there is work to do.

A new flag is one entry in flags.py, and a new command one entry in commands.py.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from ssinference.cli.commands import COMMANDS, build_parser
from ssinference.cli.messages import Messenger
from ssinference.errors import DataError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 2 for bad input."""
    arguments = vars(build_parser().parse_args(argv))
    given = {name: value for name, value in arguments.items() if value is not None}
    command = COMMANDS[given["command"]]
    messenger = Messenger(command, given)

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
