"""The parser, built from the tables of commands and of flags."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from ssinference import __version__
from ssinference.cli.commands import COMMANDS, Command
from ssinference.cli.flags import Flag

_TRUST = "Formulas and expressions are run as Python code. Take them only from someone you trust."


class _OneLineErrorParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would break the day a flag with the same beginning is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, allow_abbrev=False, formatter_class=layout)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssinference: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    with_examples = [command for command in COMMANDS.values() if command.example]
    parser = _OneLineErrorParser(
        prog="ssinference",
        description="Shorter valid intervals from a few labels and many unlabeled rows.",
        epilog=_examples([COMMANDS["demo"], *with_examples]),
    )
    parser.add_argument("--version", action="version", version=f"ssinference {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command in COMMANDS.values():
        _add_command(subparsers, command)
    return parser


def _add_command(subparsers: Any, command: Command) -> None:
    program = f"ssinference {command.name}"
    parser = subparsers.add_parser(
        command.name,
        prog=program,
        usage=f"{program} FORMULA LABELED [UNLABELED] [options]" if command.model else None,
        help=command.purpose,
        description=command.purpose,
        epilog=_examples([command]) if command.example else None,
    )
    for section in command.sections:
        group = parser.add_argument_group(section.title) if section.title else parser
        for flag in section.flags:
            if flag.only is None or command.name in flag.only:
                group.add_argument(*flag.spellings, **_settings(flag, command.name))


def _settings(flag: Flag, command: str) -> dict[str, Any]:
    """Return the keywords of `add_argument`, with what the command refuses hidden from its help."""
    settings = dict(flag.settings)
    if command in flag.refused_by:
        settings["help"] = argparse.SUPPRESS
    if flag.choices_for:
        hidden = [choice for choice, names in flag.choices_for.items() if command not in names]
        offered = [choice for choice in settings["choices"] if choice not in hidden]
        settings["metavar"] = "{" + ",".join(offered) + "}"
    return settings


def _examples(commands: Sequence[Command]) -> str:
    lines = ["examples:"]
    for command in commands:
        lines.append(f"  ssinference {command.name} {command.example}".rstrip())
    if any(command.runs_code for command in commands):
        lines += ["", _TRUST]
    return "\n".join(lines)
