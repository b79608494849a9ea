"""Text is coded by the labeled levels, however it is stored."""

import pandas as pd
import pytest

from ssinference.io.columns import ColumnType

WORDS = ["b", None, "a"] * 2000


@pytest.mark.parametrize("storage", ["object", "category", "string[python]", "string[pyarrow]"])
@pytest.mark.parametrize("words", [WORDS, ["c", *WORDS], [*WORDS, "c"], ["b"] * 6000])
def test_levels_keep_their_labeled_positions(words, storage):
    if "pyarrow" in storage:
        pytest.importorskip("pyarrow")
    pieces = [pd.Series(part, dtype=storage) for part in (words[:100], words[100:])]
    series = pd.concat(pieces).astype(storage)
    coded = ColumnType("g", "levels", levels=("a", "b")).convert(series, "the table")
    assert coded.values == ["a", "b", "c"][: 2 + ("c" in words)]
    assert coded.codes.tolist() == [{"a": 0, "b": 1, "c": 2, None: -1}[word] for word in words]
