"""The names by which the engine imports the join."""

from ssinference.labeling.chances import LABEL_PROB, has_unequal_chances
from ssinference.labeling.keys.columns import MatchedKeys as Skip
from ssinference.labeling.keys.columns import with_key_column, with_row_numbers
from ssinference.labeling.keys.join import Join as Twins
from ssinference.labeling.keys.join import joined_columns

__all__ = [
    "LABEL_PROB",
    "Skip",
    "Twins",
    "has_unequal_chances",
    "joined_columns",
    "with_key_column",
    "with_row_numbers",
]
