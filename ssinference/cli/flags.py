"""Every flag, in the sections that `--help` shows.

A flag's value goes to the Python argument of the same name. A flag in MODEL goes to `from_formula`,
one in FILES to `scan_table` and one in the sections of plan to `plan_labels`, with no other code.
"""

from __future__ import annotations

from argparse import BooleanOptionalAction
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ssinference.support import BOOTSTRAP


class Flag:
    """A flag or a positional argument. Other keywords are those of argparse's `add_argument`.

    Parameters
    ----------
    features
        Its names in the table of support, if not its own. A model with a reason against them all
        has the flag hidden from its help, but still parses it, so that the error can say why.
    lists_columns
        Whether the value may list several columns, with commas between them.
    """

    def __init__(
        self,
        *spellings: str,
        features: Collection[str] = (),
        lists_columns: bool = False,
        **settings: Any,
    ) -> None:
        self.spellings = spellings
        self.features = features
        self.lists_columns = lists_columns
        self.settings = settings

    @property
    def name(self) -> str:
        """The name in Python: label_prob for --label-prob."""
        usual = self.spellings[0].lstrip("-").replace("-", "_")
        return str(self.settings.get("dest", usual))


@dataclass(frozen=True)
class Section:
    """Flags under one title in the help, or under argparse's own titles if it is None."""

    title: str | None
    flags: list[Flag]

    def given(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Pick this section's flags from all that the user gave."""
        return {flag.name: values[flag.name] for flag in self.flags if flag.name in values}


# argparse names these functions in its errors: "invalid levels value".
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


def number_or_column(text: str) -> float | str:
    """Read --population-size."""
    try:
        return float(text)
    except ValueError:
        return text


_SIDES = ["two-sided", "larger", "smaller"]

_ALPHA = Flag(
    "--alpha",
    type=float,
    default=0.05,
    help="the significance level (default: 0.05, for 95%% intervals)",
)
_CHUNK_SIZE = Flag("--chunk-size", type=int, metavar="ROWS", help="the most rows read at a time")
_PROGRESS = Flag("--progress", action=BooleanOptionalAction, help="force or hide the progress bar")

TABLES = Section(
    None,
    [
        Flag("formula", metavar="FORMULA", help='such as "y ~ x1 + bs(x2, 4)"'),
        Flag(
            "labeled",
            metavar="LABELED",
            help="the rows with true labels: a file, a folder or a quoted glob",
        ),
        Flag(
            "unlabeled",
            metavar="UNLABELED",
            nargs="?",
            help="the other rows; or leave their labels blank in LABELED",
        ),
    ],
)

MODEL = Section(
    "model",
    [
        Flag(
            "--treatment",
            required=True,
            metavar="COLUMN",
            help="each labeled row's arm",
        ),
        Flag(
            "--control",
            metavar="ARM",
            help="the arm to compare with (default: the first)",
        ),
        Flag(
            "--blocks",
            lists_columns=True,
            action="append",
            metavar="COLUMN",
            help="the arms were assigned within its levels; may be repeated",
        ),
        Flag(
            "--predicted",
            action="append",
            metavar="COLUMN=PREDICTION",
            help="a gold-standard column and a machine's prediction of it; may be repeated",
        ),
        Flag(
            "--auxiliary",
            metavar="TERMS",
            help="terms that predict the response",
        ),
        Flag(
            "--absorb",
            lists_columns=True,
            action="append",
            metavar="COLUMN",
            help="a column whose levels get fixed effects; may be repeated",
        ),
        Flag(
            "--collapse",
            lists_columns=True,
            action="append",
            metavar="COLUMN",
            help="a column of the units within which rows are averaged; may be repeated",
        ),
        Flag("--family", required=True, help="binomial, poisson, gaussian or gamma"),
        Flag(
            "--exposure",
            metavar="EXPRESSION",
            help="its log is added to the linear predictor",
        ),
        Flag(
            "--q",
            type=levels,
            action="extend",
            help="levels, such as 0.25,0.5 (default: 0.5)",
        ),
        Flag(
            "--by",
            lists_columns=True,
            action="append",
            metavar="COLUMN",
            help="estimate each group; may be repeated",
        ),
        Flag(
            "--thin-groups",
            choices=["raise", "drop"],
            help="refuse or leave out a group with too few labels (default: raise)",
        ),
        Flag("--population", metavar="FILE", help="rows whose covariate means count as known"),
        Flag(
            "--pool",
            choices=["slopes", "shrink"],
            help="let groups with few labels share a model",
        ),
        Flag(
            "--group-means",
            features=["population_means="],
            metavar="FILE",
            help="known means, with a row for each group of --by",
        ),
        Flag(
            "--population-means",
            type=column_mean,
            nargs="+",
            action="extend",
            metavar="COLUMN=MEAN",
            help="the known mean of each design column",
        ),
        Flag(
            "--learner",
            choices=["boosting", "forest", "lasso", "ridge"],
            help="cross-fit a predictor",
        ),
        Flag(
            "--folds",
            type=int,
            metavar="K",
            help="the learner's number of folds (default: 5)",
        ),
        Flag(
            "--offset",
            metavar="EXPRESSION",
            help="a column or expression whose slope is fixed at 1",
        ),
        Flag(
            "--series",
            type=series,
            metavar="Q|rule|auto",
            help="add smooth terms of the covariates",
        ),
        Flag(
            "--penalty",
            choices=["auto"],
            help="shrink the working regression, so that extra terms cost little",
        ),
        Flag("--weights", metavar="COLUMN", help="sampling weights"),
        Flag("--label-prob", metavar="COLUMN", help="each row's labeling probability"),
        Flag(
            "--label-strata",
            lists_columns=True,
            action="append",
            metavar="COLUMN",
            help="labels were drawn at random within its levels; may be repeated",
        ),
        Flag(
            "--key",
            lists_columns=True,
            action="append",
            metavar="COLUMN",
            help="an ID that finds the labeled rows in UNLABELED; may be repeated",
        ),
        Flag(
            "--missing",
            choices=["drop", "raise", "indicator"],
            help="drop, refuse or flag rows with a missing covariate (default: drop)",
        ),
        _CHUNK_SIZE,
        _PROGRESS,
    ],
)

INFERENCE = Section(
    "inference",
    [
        Flag(
            "--cov-type",
            metavar="TYPE",
            help="nonrobust, HC0 to HC3, cluster, CR2, CR3, HAC or hac-groupsum",
        ),
        Flag(
            "--groups",
            "--cluster",
            metavar="COLUMN",
            help="the column of clusters, or A,B for two-way clusters; implies --cov-type cluster",
        ),
        Flag("--strata", metavar="COLUMN", help="the strata in which rows or clusters were drawn"),
        Flag("--time", metavar="COLUMN", help="the periods, for HAC (default: the rows' order)"),
        Flag("--maxlags", type=int, metavar="L", help="the lags of HAC; implies --cov-type HAC"),
        Flag("--use-t", action=BooleanOptionalAction, help="use the t distribution, or the normal"),
        Flag(
            "--truncate",
            action="store_true",
            help="bound an extreme estimate",
        ),
        Flag(
            "--population-size",
            type=number_or_column,
            metavar="P|COLUMN",
            help="the size of the finite population, or a column with the size of each stratum",
        ),
        Flag(
            "--reps",
            features=[BOOTSTRAP],
            type=int,
            metavar="B",
            help="the number of bootstrap resamples (default: 999)",
        ),
        Flag(
            "--seed",
            features=[BOOTSTRAP, "learner="],
            type=int,
            help="the seed of the learner and of any resamples (default: 0)",
        ),
    ],
)

FILES = Section(
    "reading files",
    [
        Flag("--sep", help="the field separator"),
        Flag("--decimal", help="the decimal mark"),
        Flag("--thousands", help="the thousands separator"),
        Flag("--encoding", help="the text encoding, such as utf-8 or cp1252"),
        Flag("--header", type=int, metavar="ROW", help="the header's row, counted from 1"),
        Flag("--sheet", help="the Excel sheet"),
        Flag(
            "--na-values",
            action="append",
            metavar="TEXT",
            help="a code for missing; may be repeated",
        ),
        Flag(
            "--text",
            action="append",
            metavar="COLUMN",
            help="a column to keep as text; may be repeated",
        ),
        Flag("--dayfirst", action=BooleanOptionalAction, help="read 01/02 as 1 February"),
        Flag(
            "--value-labels",
            action=BooleanOptionalAction,
            help="use the value labels of Stata, SPSS and SAS files",
        ),
    ],
)

OUTPUT = Section(
    "output",
    [
        _ALPHA,
        Flag(
            "--interval",
            choices=["wald", "guarded", "sequential", "bootstrap", "wilson"],
            help="the kind of interval (default: wald, or guarded for prevalence)",
        ),
        Flag(
            "--planned",
            type=int,
            metavar="N",
            help="the labels planned, for --interval sequential",
        ),
        Flag(
            "--simultaneous",
            action="store_true",
            default=None,
            help="intervals that hold all at once",
        ),
        Flag("--alternative", choices=_SIDES, help="a one-sided bound"),
        Flag("--pairwise", action="store_true", help="also compare every two estimates"),
        Flag("--ranks", action="store_true", help="also rank the estimates"),
        Flag(
            "--format",
            choices=["text", "json", "csv", "latex", "html"],
            default="text",
            help="what to print (default: text)",
        ),
        Flag("--plot", metavar="FILE", help="draw the intervals (needs the plot extra)"),
        Flag("--save", metavar="FILE", help="save the results for 'ssinference show' or load()"),
    ],
)

SHOW = Section(None, [Flag("file", metavar="FILE", help="the saved results"), *OUTPUT.flags])

PLAN_GOAL = Section(
    "the goal: a half-width, an effect or a size",
    [
        Flag("--half-width", type=float, metavar="H", help="the interval is the estimate +/- H"),
        Flag("--effect", type=float, metavar="D", help="the difference to detect"),
        Flag("--power", type=float, help="the probability of detecting it (default: 0.8)"),
        Flag("--n", "--nobs", dest="nobs", type=int, metavar="N", help="say what N labels achieve"),
    ],
)

PLAN_GUESSES = Section(
    "assumptions about the response and its predictions",
    [
        Flag(
            "--std-dev",
            type=float,
            metavar="S",
            help="the standard deviation of a numeric response",
        ),
        Flag("--proportion", type=float, metavar="P", help="the share of ones in a 0/1 response"),
        Flag(
            "--r-squared",
            type=float,
            metavar="R2",
            help="the squared correlation of label and prediction",
        ),
        Flag(
            "--sensitivity",
            type=float,
            metavar="P",
            help="a judge's accuracy when the label is 1",
        ),
        Flag(
            "--specificity",
            type=float,
            metavar="P",
            help="a judge's accuracy when the label is 0",
        ),
    ],
)

PLAN_STUDY = Section(
    "the study",
    [
        Flag("--rows", type=float, help="the number of rows to choose among (default: unlimited)"),
        Flag("--arms", type=int, choices=[1, 2], help="2 for the difference of two equal arms"),
        Flag(
            "--n-covariates",
            type=int,
            metavar="P",
            help="the number of slopes to fit (default: 1)",
        ),
        _ALPHA,
        Flag("--alternative", choices=_SIDES, help="a one-sided test"),
        Flag("--sequential", action="store_true", help="plan for --interval sequential"),
        Flag(
            "--format",
            choices=["text", "json"],
            default="text",
            help="what to print (default: text)",
        ),
    ],
)

CHOOSE = Section(
    None,
    [
        Flag("table", metavar="TABLE", help="a file, folder or quoted glob"),
        Flag(
            "--n",
            type=int,
            required=True,
            help="the rows to choose, those of earlier rounds included",
        ),
        Flag("--out", required=True, metavar="FILE", help="the sheet: .csv, .tsv or .xlsx"),
        Flag(
            "--score",
            metavar="EXPRESSION",
            help="how wrong a row's prediction may be (default: all alike)",
        ),
        Flag(
            "--by",
            action="append",
            metavar="COLUMN",
            help="give each group the same number of labels; may be repeated",
        ),
        Flag(
            "--groups",
            action="append",
            metavar="COLUMN",
            help="draw units of these columns, and then rows within them; may be repeated",
        ),
        Flag("--per-group", type=int, metavar="N", help="the rows from each unit (default: all)"),
        Flag(
            "--seed",
            type=int,
            default=0,
            help="the random seed, the same in every round (default: 0)",
        ),
        Flag(
            "--label",
            action="append",
            metavar="NAME",
            help="a column to fill in (default: label)",
        ),
        Flag(
            "--columns",
            action="append",
            metavar="COLUMN",
            help="the columns to show (default: all)",
        ),
        Flag("--previous", metavar="FILE", help="the last round's sheet, whose labels are kept"),
        Flag("--overwrite", action="store_true", help="replace --out if it exists"),
        _CHUNK_SIZE,
        _PROGRESS,
    ],
)
