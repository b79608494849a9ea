"""A formula past a limit is refused before the memory is taken, and one within it is not."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from ssinference import DataError, SSMean
from ssinference.formula.limits import bound_on_terms
from ssinference.formula.patsy_adapter import syntax_tree


def wide(columns):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(600, columns))).add_prefix("e")
    return table.assign(y=(table.e0 + table.e1**2).where(table.index < 300))


@pytest.mark.parametrize(
    ("terms", "columns", "options"),
    [
        (".**2", 70, {}),
        (".**2", 384, {}),
        (".**384", 384, {}),
        ("e0 - .:.:.", 384, {}),
        ("*".join(f"e{number}" for number in range(30)), 30, {}),
        ("bs(e0, 2100)", 2, {}),
        ("bs(e0, 10**9)", 2, {}),
        ("bs(e0, knots=np.linspace(-1, 1, 2100))", 2, {}),
        ("cr(e0, 2100)", 2, {}),
        ("te(cr(e0, 90), cc(e1, 90))", 2, {}),
        ("poly(e0, e1, degree=80)", 2, {}),
        ("e0 + e1", 2, {"series": 10**5, "penalty": "auto"}),
    ],
    ids=lambda value: str(value)[:24],
)
def test_too_many_columns_are_refused_cheaply(terms, columns, options):
    table = wide(columns)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="limit is 2,000 added columns"):
            SSMean.from_formula(f"y ~ {terms}", table, **options)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize(
    ("terms", "exact"),
    [
        ("(a + b + c + d)**2", True),
        ("(a + b + c)**9", True),
        ("-1 + a*b*c", True),
        ("(a + b):(c + d) + (e + f)/g", True),
        ("(a*b*c*d*e)**5", True),
        ("(a + b + c)*(a + b + c) - a", False),
    ],
)
def test_the_bound_is_at_least_patsys_count(terms, exact):
    (right,) = syntax_tree(terms).operands
    assert bound_on_terms(right) >= len(right.terms())
    assert (bound_on_terms(right) == len(right.terms())) == exact
