"""The commands and their flags."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from ssinference import __version__

_EXAMPLES = {
    "mean": '"y ~ x1 + bs(x2, 4)" labeled.csv unlabeled.parquet',
    "ate": '"y ~ age + educ" trial.csv --treatment t --cov-type HC3',
    "ols": '"y ~ x + C(g)" labeled.csv unlabeled.csv --predicted x=x_llm',
    "glm": '"y ~ x1" labeled.csv unlabeled.csv --auxiliary pred --family binomial',
    "iv": '"y ~ w + [d ~ z]" panel.csv --predicted y=y_llm --absorb firm',
    "quantile": '"y ~ pred" labeled.csv unlabeled.csv --q 0.25,0.5 --format json',
    "plan": "--half-width 0.03 --proportion 0.3 --sensitivity 0.9 --specificity 0.85",
    "choose": 'big.parquet --n 200 --score "np.sqrt(p * (1 - p))" --out to_label.csv',
}
_PURPOSES = {
    "mean": "estimate a population mean",
    "ate": "estimate average treatment effects",
    "ols": "estimate least squares coefficients",
    "glm": "estimate a generalised linear model's coefficients",
    "iv": "estimate two-stage least squares coefficients",
    "quantile": "estimate quantiles",
}
_MEANS = ("mean", "ate")
_ALPHA = "the significance level (default: 0.05, for 95%% intervals)"
_TRUST = "Formulas and expressions are run as Python code. Take them only from someone you trust."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would break the day a flag with the same beginning is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, allow_abbrev=False, formatter_class=layout)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssinference: error: {message}. See '{self.prog} --help'.\n")


def _examples(*commands: str) -> str:
    lines = [
        f"  ssinference {command} {_EXAMPLES.get(command, '')}".rstrip() for command in commands
    ]
    return "\n".join(["examples:", *lines, *["", _TRUST] * (commands != ("plan",))])


def series(text: str) -> int | str:
    """Read --series."""
    return text if text in ("rule", "auto") else int(text)


def levels(text: str) -> list[float]:
    """Read --q."""
    return [float(part) for part in text.split(",")]


def column_mean(text: str) -> tuple[str, float]:
    """Read one COLUMN=MEAN."""
    name, mean = text.rsplit("=", 1)
    return name.strip(), float(mean)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    parser = _Parser(
        prog="ssinference",
        description="Shorter valid intervals from a few labels and many unlabeled rows.",
        epilog=_examples("demo", *_EXAMPLES),
    )
    parser.add_argument("--version", action="version", version=f"ssinference {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    purpose = "hide most labels of a real survey, and estimate their mean"
    commands.add_parser("demo", help=purpose, description=purpose)
    for name, purpose in _PURPOSES.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=_examples(name),
            usage=f"ssinference {name} FORMULA LABELED [UNLABELED] [options]",
            prog=f"ssinference {name}",
        )
        command.add_argument("formula", metavar="FORMULA", help='such as "y ~ x1 + bs(x2, 4)"')
        labeled = "the rows with true labels: a file, a folder or a quoted glob"
        command.add_argument("labeled", metavar="LABELED", help=labeled)
        others = "the other rows; or leave their labels blank in LABELED"
        command.add_argument("unlabeled", metavar="UNLABELED", nargs="?", help=others)
        _model_flags(command.add_argument_group("model").add_argument, name)
        _inference_flags(command.add_argument_group("inference").add_argument, name)
        _file_flags(command.add_argument_group("reading files").add_argument)
        _output_flags(command.add_argument_group("output").add_argument, name)
    purpose = "say how many labels a half-width or a power needs"
    plan = commands.add_parser("plan", help=purpose, description=purpose, epilog=_examples("plan"))
    _plan_flags(plan)
    purpose = "choose the rows to label, and write a sheet to fill in"
    choose = commands.add_parser(
        "choose", help=purpose, description=purpose, epilog=_examples("choose")
    )
    _choose_flags(choose.add_argument)
    _file_flags(choose.add_argument_group("reading files").add_argument)
    purpose = "print results that --save wrote"
    show = commands.add_parser("show", help=purpose, description=purpose)
    show.add_argument("file", metavar="FILE", help="the saved results")
    _output_flags(show.add_argument, "show")
    return parser


def _plan_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the goal: a half-width, an effect or a size").add_argument
    add("--half-width", type=float, metavar="H", help="the interval is the estimate +/- H")
    add("--effect", type=float, metavar="D", help="the difference to detect")
    add("--power", type=float, help="the chance of detecting it (default: 0.8)")
    add("--n", "--nobs", dest="nobs", type=int, metavar="N", help="say what N labels achieve")
    add = command.add_argument_group("guesses about the response and its predictions").add_argument
    add("--std-dev", type=float, metavar="S", help="the standard deviation of a numeric response")
    add("--proportion", type=float, metavar="P", help="the share of ones in a 0/1 response")
    add("--r-squared", type=float, metavar="R2", help="the squared correlation of label and guess")
    add("--sensitivity", type=float, metavar="P", help="a judge's accuracy when the label is 1")
    add("--specificity", type=float, metavar="P", help="a judge's accuracy when the label is 0")
    add = command.add_argument_group("the study").add_argument
    add("--rows", type=float, help="the number of rows to choose among (default: unlimited)")
    add("--arms", type=int, choices=(1, 2), help="2 for the difference of two equal arms")
    add("--n-covariates", type=int, metavar="P", help="the number of slopes to fit (default: 1)")
    add("--alpha", type=float, default=0.05, help=_ALPHA)
    add("--alternative", choices=("two-sided", "larger", "smaller"), help="a one-sided test")
    add("--sequential", action="store_true", help="plan for --interval sequential")
    add("--format", choices=("text", "json"), default="text", help="what to print (default: text)")


def _choose_flags(add: Any) -> None:
    add("table", metavar="TABLE", help="a file, folder or quoted glob")
    add("--n", type=int, required=True, help="the rows to choose, those of earlier rounds included")
    add("--out", required=True, metavar="FILE", help="the sheet: .csv, .tsv or .xlsx")
    add("--score", metavar="EXPRESSION", help="how wrong a row's guess may be (default: all alike)")
    add(
        "--by",
        action="append",
        metavar="COLUMN",
        help="give each group the same number of labels; may be repeated",
    )
    add("--seed", type=int, default=0, help="the random seed, the same in every round (default: 0)")
    add("--label", action="append", metavar="NAME", help="a column to fill in (default: label)")
    add("--columns", action="append", metavar="COLUMN", help="the columns to show (default: all)")
    add("--previous", metavar="FILE", help="the last round's sheet, whose labels are kept")
    add("--overwrite", action="store_true", help="replace --out if it exists")
    _pass_flags(add)


def _pass_flags(add: Any) -> None:
    add("--chunk-size", type=int, metavar="ROWS", help="the most rows read at a time")
    add("--progress", action=argparse.BooleanOptionalAction, help="force or hide the progress bar")


def _model_flags(add: Any, command: str) -> None:
    if command == "ate":
        add("--treatment", required=True, metavar="COLUMN", help="each labeled row's arm")
        add("--control", metavar="ARM", help="the arm to compare with (default: the first)")
    if command in ("ols", "glm", "iv"):
        guess = "a costly column and a machine's guess at it; may be repeated"
        add("--predicted", action="append", metavar="COLUMN=GUESS", help=guess)
        add("--auxiliary", metavar="TERMS", help="terms that predict the response")
    if command in ("ols", "iv"):
        add(
            "--absorb",
            action="append",
            metavar="COLUMN",
            help="a column whose levels get fixed effects; may be repeated",
        )
    if command == "glm":
        add("--family", required=True, help="binomial, poisson, gaussian or gamma")
        add("--offset", metavar="EXPRESSION", help="added to the linear predictor")
        add("--exposure", metavar="EXPRESSION", help="its log is added to the linear predictor")
    if command == "quantile":
        add("--q", type=levels, action="extend", help="levels, such as 0.25,0.5 (default: 0.5)")
    add("--by", action="append", metavar="COLUMN", help="estimate each group; may be repeated")
    add(
        "--thin-groups",
        choices=("raise", "drop"),
        help="refuse or leave out a group with too few labels (default: raise)",
    )
    add("--population", metavar="FILE", help="rows whose covariate means count as known")
    if command == "mean":
        add("--pool", choices=("slopes", "shrink"), help="let groups with few labels share a model")
    if command in _MEANS:
        add("--group-means", metavar="FILE", help="known means, with a row for each group of --by")
        known = "the known mean of each design column"
        add(
            "--population-means",
            type=column_mean,
            nargs="+",
            action="extend",
            metavar="COLUMN=MEAN",
            help=known,
        )
        add(
            "--learner",
            choices=("boosting", "forest", "lasso", "ridge"),
            help="cross-fit a predictor",
        )
        add("--folds", type=int, metavar="K", help="the learner's number of folds (default: 5)")
    if command in ("mean", "ate", "quantile"):
        add("--offset", metavar="EXPRESSION", help="a column or expression whose slope is 1")
    add("--series", type=series, metavar="Q|rule|auto", help="add smooth terms of the covariates")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--label-prob", metavar="COLUMN", help="each row's chance of getting a label")
    add("--key", metavar="COLUMN", help="an ID that finds the labeled rows in UNLABELED")
    missing = "drop, refuse or flag rows with a missing covariate (default: drop)"
    add("--missing", choices=("drop", "raise", "indicator"), help=missing)
    _pass_flags(add)


def _offered(accepted: bool, text: str) -> str:
    """Hide a flag that the command refuses. It is still parsed, so that the error can say why."""
    return text if accepted else argparse.SUPPRESS


def _inference_flags(add: Any, command: str) -> None:
    add("--cov-type", metavar="TYPE", help="nonrobust, HC0 to HC3, cluster or CR3")
    clusters = "the column of clusters, or A,B for two-way clusters; implies --cov-type cluster"
    add("--groups", "--cluster", metavar="COLUMN", help=clusters)
    add("--strata", metavar="COLUMN", help="the strata in which rows or clusters were drawn")
    add(
        "--use-t",
        action=argparse.BooleanOptionalAction,
        help="use the t distribution, or the normal",
    )
    means, size = command in _MEANS, "the size of the finite population that the rows came from"
    add("--truncate", action="store_true", help=_offered(means, "bound an extreme estimate"))
    add("--population-size", type=float, metavar="P", help=_offered(command != "ate", size))
    reps = "the number of bootstrap resamples (default: 999)"
    add("--reps", type=int, metavar="B", help=_offered(means, reps))
    seed = "the seed of the bootstrap and the learner (default: 0)"
    add("--seed", type=int, help=_offered(means, seed))


def _file_flags(add: Any) -> None:
    add("--sep", help="the field separator")
    add("--decimal", help="the decimal mark")
    add("--thousands", help="the thousands separator")
    add("--encoding", help="the text encoding, such as utf-8 or cp1252")
    add("--header", type=int, metavar="ROW", help="the header's row, counted from 1")
    add("--sheet", help="the Excel sheet")
    add("--na-values", action="append", metavar="TEXT", help="a code for missing; may be repeated")
    add(
        "--text",
        action="append",
        metavar="COLUMN",
        help="a column to keep as text; may be repeated",
    )
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="read 01/02 as 1 February")
    add(
        "--value-labels",
        action=argparse.BooleanOptionalAction,
        help="use the value labels of Stata, SPSS and SAS files",
    )


def _output_flags(add: Any, command: str) -> None:
    add("--alpha", type=float, default=0.05, help=_ALPHA)
    methods = ("wald", "guarded", "sequential", "bootstrap", "wilson")
    refused = {"bootstrap": command not in _MEANS, "wilson": command not in ("mean", "show")}
    shown = "{" + ",".join(method for method in methods if not refused.get(method)) + "}"
    add("--interval", choices=methods, metavar=shown, help="the kind of interval (default: wald)")
    add("--planned", type=int, metavar="N", help="the labels planned, for --interval sequential")
    add("--simultaneous", action="store_true", default=None, help="intervals that hold all at once")
    add("--alternative", choices=("two-sided", "larger", "smaller"), help="a one-sided bound")
    add("--pairwise", action="store_true", help="also compare every two estimates")
    add("--ranks", action="store_true", help="also rank the estimates")
    formats = "text", "json", "csv", "latex", "html"
    add("--format", choices=formats, default="text", help="what to print (default: text)")
    add("--plot", metavar="FILE", help="draw the intervals (needs the plot extra)")
    add("--save", metavar="FILE", help="save the results for 'ssinference show' or load()")
