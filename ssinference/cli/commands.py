"""Every command, with its purpose, its flags and its function, and the parser built from them."""

from __future__ import annotations

import argparse
import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from ssinference import __version__
from ssinference.cli import flags
from ssinference.cli.flags import Flag
from ssinference.support import BOOTSTRAP, OWN_OPTIONS, reason_against

_TRUST = "Formulas and expressions are run as Python code. Take them only from someone you trust."


@dataclass(frozen=True)
class Command:
    """One command. Its function is named and not imported, so that --help stays quick."""

    name: str
    purpose: str
    function: str  # "module.function" in this package, which takes the flags and returns text
    sections: Sequence[flags.Section] = ()
    example: str = ""
    model: str | None = None  # the public name of the class that it fits
    runs_code: bool = False  # whether it takes a formula or an expression

    def run(self, given: dict[str, Any]) -> str:
        """Return what the command prints, given the values of its flags by name."""
        module_name, function_name = self.function.split(".")
        module = importlib.import_module(f"ssinference.cli.{module_name}")
        return str(getattr(module, function_name)(given))


def _model_command(name: str, model: str, purpose: str, example: str) -> Command:
    sections = [flags.TABLES, flags.MODEL, flags.INFERENCE, flags.FILES, flags.OUTPUT]
    return Command(name, purpose, "estimate.estimate", sections, example, model, runs_code=True)


_ALL = [
    Command("demo", "hide most labels of a real survey, and estimate their mean", "demo.demo"),
    _model_command(
        "mean",
        "SSMean",
        "estimate a population mean",
        '"y ~ x1 + bs(x2, 4)" labeled.csv unlabeled.parquet',
    ),
    _model_command(
        "ate",
        "SSATE",
        "estimate average treatment effects",
        '"y ~ age + educ" trial.csv --treatment t --cov-type HC3',
    ),
    _model_command(
        "ols",
        "SSOLS",
        "estimate least squares coefficients",
        '"y ~ x + C(g)" labeled.csv unlabeled.csv --predicted x=x_llm',
    ),
    _model_command(
        "glm",
        "SSGLM",
        "estimate a generalised linear model's coefficients",
        '"y ~ x1" labeled.csv unlabeled.csv --auxiliary pred --family binomial',
    ),
    _model_command(
        "iv",
        "SSIV",
        "estimate two-stage least squares coefficients",
        '"y ~ w + [d ~ z]" panel.csv --predicted y=y_llm --absorb firm',
    ),
    _model_command(
        "quantile",
        "SSQuantile",
        "estimate quantiles",
        '"y ~ pred" labeled.csv unlabeled.csv --q 0.25,0.5 --format json',
    ),
    _model_command(
        "prevalence",
        "SSPrevalence",
        "estimate classes' shares from labels that were picked by class, or are old",
        '"y ~ judge" labeled.csv unlabeled.csv',
    ),
    Command(
        "plan",
        "say how many labels a half-width or a power needs",
        "plan.plan",
        [flags.PLAN_GOAL, flags.PLAN_GUESSES, flags.PLAN_STUDY],
        "--half-width 0.03 --proportion 0.3 --sensitivity 0.9 --specificity 0.85",
    ),
    Command(
        "choose",
        "choose the rows to label, and write a sheet to fill in",
        "choose.choose",
        [flags.CHOOSE, flags.FILES],
        'big.parquet --n 200 --score "np.sqrt(p * (1 - p))" --out to_label.csv',
        runs_code=True,
    ),
    Command("show", "print results that --save wrote", "estimate.show", [flags.SHOW]),
]
COMMANDS = {command.name: command for command in _ALL}


# The parser, built from the tables of commands and of flags.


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
            owners = OWN_OPTIONS.get(flag.name) if section is flags.MODEL else None
            if owners is None or command.model in owners:
                group.add_argument(*flag.spellings, **_settings(flag, command.model))


def _settings(flag: Flag, model: str | None) -> dict[str, Any]:
    """Return the keywords of `add_argument`, with what the model refuses hidden from its help."""
    settings = dict(flag.settings)
    if model and all(reason_against(model, [each]) for each in flag.features or [f"{flag.name}="]):
        settings["help"] = argparse.SUPPRESS
    if flag.name == "interval":
        refused = {
            "bootstrap": model is None or reason_against(model, [BOOTSTRAP]),
            "wilson": model not in (None, "SSMean"),
        }
        offered = [choice for choice in settings["choices"] if not refused.get(choice)]
        settings["metavar"] = "{" + ",".join(offered) + "}"
    return settings


def _examples(commands: Sequence[Command]) -> str:
    lines = ["examples:"]
    for command in commands:
        lines.append(f"  ssinference {command.name} {command.example}".rstrip())
    if any(command.runs_code for command in commands):
        lines += ["", _TRUST]
    return "\n".join(lines)
