"""The threads of a pass neither lose warnings nor leave the filters changed."""

import operator
import threading
import warnings

import pandas as pd
import pytest

from ssinference import DataWarning
from ssinference.errors import warn
from ssinference.io import base
from ssinference.io.sources import as_source


@pytest.fixture
def overlapping_pass(monkeypatch):
    """Make a pass whose two blocks enter catch_warnings in one order, and leave it in the same."""
    monkeypatch.setattr(base, "_usable_cores", lambda: 2)
    first_entered, second_entered, first_left = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first_entered.set()
            assert second_entered.wait(10)
        first_left.set()

    def second():
        assert first_entered.wait(10)
        warn("Said within the pass.")
        with warnings.catch_warnings():
            second_entered.set()
            assert first_left.wait(10)

    source = as_source(pd.DataFrame({"step": [first, second]}), "unlabeled")
    return lambda: source.reduce(
        ["step"], lambda block: [block.frame.step.iloc[0]()], operator.iadd, chunk_size=1
    )


def test_a_warning_within_a_pass_arrives_and_points_at_the_caller(overlapping_pass):
    with pytest.warns(DataWarning, match="within the pass") as caught:
        overlapping_pass()
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore:Said within")
def test_the_filters_are_as_they_were(overlapping_pass):
    before = list(warnings.filters)
    overlapping_pass()
    assert warnings.filters == before
