"""Today's code gives the figures of the first release."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from released import outputs

RECORD = os.environ.get("SSINFERENCE_RECORD", Path(__file__).parent / "saved" / "released.json")
RECORDED = json.loads(Path(RECORD).read_text())


@pytest.mark.parametrize("case", RECORDED)
def test_released_figures_hold(case):
    found, expected = outputs(case), RECORDED[case]
    if expected is None:
        assert found is None
        return
    for name, values in expected.items():
        if values is None or name == "names":
            assert found[name] == values, name
        else:
            scale = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(initial=0)
            np.testing.assert_allclose(found[name], values, 1e-10, 1e-10 * scale, err_msg=name)
