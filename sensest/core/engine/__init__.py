"""Scoring, resampling and shuffling columns."""

from ._columnwise import ColumnMeasure
from ._joint import JointMeasure, TooFewRowsError
from ._scoring import NullLaw, Pair, PreparedOutputs, Score
from ._shuffles import GroupShuffles
