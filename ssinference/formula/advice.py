"""What to write in place of a name or a syntax that Python lacks, most of it from R."""

from __future__ import annotations

import re

import numpy as np

# A rank or a mean that the user computes beforehand comes from the labels too, so it is no cure.
RESPONSE_OF_ONE_ROW = (
    "Use fixed numbers, as in I(y > 50). For a median or another quantile, use SSQuantile. For a "
    "variance or a ratio, estimate means such as y + I(y**2), and combine them with transform(). "
    "For a Gini or any other statistic of the whole column, use SSStatistic. "
    "Do not compute ranks or means beforehand: their error would still be ignored."
)
_WHOLE_COLUMN_FUNCTIONS = (
    "rank",
    "percent_rank",
    "ntile",
    "ecdf",
    "mean",
    "median",
    "quantile",
    "sd",
    "var",
)

_NATURAL_SPLINE = "For a natural cubic spline, write cr(x, df=4, constraints='center')."
_R_NAMES = {
    **dict.fromkeys(["factor", "as.factor", "as.character"], "For categories, write C(x)."),
    **dict.fromkeys(["ordered", "as.ordered"], "For ordered categories, write C(x, Poly)."),
    **dict.fromkeys(["ns", "rcs"], _NATURAL_SPLINE),
    **dict.fromkeys(["s", "lo", "pspline"], "For a smooth term, write bs(x, df=5)."),
    **dict.fromkeys(["as.numeric", "as.integer"], "For true as 1, write I(1 * (x > 0))."),
    **dict.fromkeys(["mean", "sd"], "To centre or scale, write center(x) or standardize(x)."),
    **dict.fromkeys(["lag", "lead", "diff", "rank"], "Put its values in a column of each table."),
    **dict.fromkeys(["TRUE", "FALSE", "T", "F"], "Python spells them True and False."),
    "relevel": "To choose the reference level, write C(x, Treatment('level')).",
    "interaction": "For every combination of levels, write C(a):C(b).",
    "cut": "Write pd.cut(x, [0, 10, 20]), with breaks that cover every value.",
    "c": "Write a list in square brackets, as in [1, 2].",
    "cbind": "For several responses, write y1 + y2 ~ x.",
    "offset": "An offset is an option of the model: pass offset=.",
    "is.na": 'To keep rows with gaps and mark them, pass missing="indicator".',
    "polym": "Write poly(x, z, degree=2).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum.",
    "pmax": "Write np.maximum.",
    "ceiling": "Write np.ceil.",
    "ln": "Write np.log.",
    **dict.fromkeys(["logit", "qlogis"], "Write np.log(p / (1 - p))."),
    **{f"a{name}": f"Write np.arc{name}." for name in ("sin", "cos", "tan", "sinh", "tanh")},
    **{name: f"Write np.{name}." for name in ("where", "clip")},
}
_R_SYNTAX = {
    r"[\u2010-\u2015\u2212\u00d7\u00f7\u02dc\u223c\u2018\u2019\u201c\u201d]": (
        "Retype its dashes, quotation marks and other signs as plain - \" ' ~ * /."
    ),
    r"^\s*\.\s*$|\(\s*\.\s*[,)]": "A dot must be a term of its own, after the ~.",
    r"`": 'Write a name in backticks as Q("name").',
    r"%\s*in\s*%": "For %in%, write x.isin([1, 2]).",
    r"%\s*/\s*%": "For %/%, write I(x // 2).",
    r"%\s*%": "For %%, write I(x % 2).",
    r"&\s*&|\|\s*\|": "Write & for and, | for or, and each comparison in brackets.",
    r"!(?!=)": "For not, write I(x == 0).",
    r"[.)]\s*\^": "For interactions up to an order, write ** in place of ^, as in (a + b)**2.",
    r":\s*:": "Leave out the name of the R package.",
    r"\$": "Name the column alone, without its table.",
}


def advice_on_name(name: str) -> str:
    """Say what to write for an undefined name that R or numpy has, or return ""."""
    if name in _R_NAMES:
        return f" {_R_NAMES[name]}"
    if isinstance(getattr(np, name, None), np.ufunc):
        return f" Write np.{name}."
    return ""


def advice_on_response_name(name: str) -> str:
    """Say what to write for an undefined function in a response, or return ""."""
    if name in _WHOLE_COLUMN_FUNCTIONS:
        return f" A response must be a function of its own row. {RESPONSE_OF_ONE_ROW}"
    return advice_on_name(name)


def advice_on_syntax(code: str) -> str:
    """Say what to write for R's syntax in code that Python cannot read, or return ""."""
    # R's as.factor and is.na begin with words that Python reserves.
    dotted = re.search(r"\b(as|is)\s*\.\s*(\w+)", code)
    if dotted:
        return advice_on_name(".".join(dotted.groups()))
    for pattern, advice in _R_SYNTAX.items():
        if re.search(pattern, code):
            return f" {advice}"
    return ""
