"""Today's code gives the recorded figures, warnings and summaries, on any processor."""

import json
import os
import re
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import recorded
from samples import EXACT_QUANTILES

import ssinference

RECORD = os.environ.get("SSINFERENCE_RECORD", Path(__file__).parent / "saved" / "recorded.json")
RECORDED = json.loads(Path(RECORD).read_text())
TOLERANCE = 1e-7  # iterative fits stop at 1e-9, at a point that depends on the processor
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?")
outputs = cache(recorded.outputs)


@pytest.mark.parametrize("case", RECORDED)
def test_recorded_figures_hold(case):
    figures = outputs(case)["figures"]
    assert figures.keys() == RECORDED[case]["figures"].keys()
    for name, expected in RECORDED[case]["figures"].items():
        if expected is None:
            assert figures[name] is None, name
        else:
            largest = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
            rounding = 1e-12 + (1e-10 if EXACT_QUANTILES else 1e-8) * largest
            np.testing.assert_allclose(figures[name], expected, TOLERANCE, rounding, err_msg=name)


def test_the_record_has_figures_for_every_model_option_and_fit():
    fitted = [case.split("/") for case, record in RECORDED.items() if record["figures"]]
    models, options, fits = map(set, zip(*fitted, strict=True))
    assert (models, options, fits) == ({*recorded.MODELS}, {*recorded.OPTIONS}, {*recorded.FITS})
    classes = {name for name in ssinference.__all__ if name.startswith("SS")} - {"SSResults"}
    assert {recorded.MODELS[model][0] for model in models} == classes


@pytest.mark.parametrize("case", RECORDED)
def test_recorded_texts_hold(case):
    texts = outputs(case)["texts"]
    assert texts.keys() == RECORDED[case]["texts"].keys()
    for name, expected in RECORDED[case]["texts"].items():
        assert NUMBER.sub("#", texts[name]) == NUMBER.sub("#", expected), name
        for ours, theirs in zip(NUMBER.findall(texts[name]), NUMBER.findall(expected), strict=True):
            assert abs(Decimal(ours) - Decimal(theirs)) <= rounding(theirs), name


def rounding(printed):
    """Return a unit in the last decimal place, or 0 for a whole number."""
    exponent = Decimal(printed).as_tuple().exponent
    return Decimal(10) ** exponent if exponent else 0
