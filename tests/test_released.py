"""Today's code gives the figures of the first release."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from released import outputs
from samples import EXACT_QUANTILES

RECORD = os.environ.get("SSINFERENCE_RELEASED", Path(__file__).parent / "saved" / "released.json")
RECORDED = json.loads(Path(RECORD).read_text())
TOLERANCE = 1e-10 if EXACT_QUANTILES else 1e-8


@pytest.mark.parametrize("case", RECORDED)
def test_released_figures_hold(case):
    found, expected = outputs(case), RECORDED[case]
    if expected is None:
        assert found is None
        return
    if case.endswith("finite"):  # the first release ignored where the population ends
        expected = {name: values for name, values in expected.items() if name != "needed"}
    for name, values in expected.items():
        if values is None or name == "names":
            assert found[name] == values, name
        else:
            scale = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(initial=0)
            np.testing.assert_allclose(
                found[name], values, TOLERANCE, TOLERANCE * scale, err_msg=name
            )
