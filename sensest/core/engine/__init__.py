"""Scoring, resampling and shuffling columns."""

from ._columnwise import ColumnMeasure
from ._joint import JointMeasure, TooFewRowsError
from ._scoring import NullLaw, PreparedOutputs, Score
from ._shuffles import GroupShuffles
