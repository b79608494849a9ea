"""Every command: its purpose, its flags and the function that carries it out."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ssinference.cli import flags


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
