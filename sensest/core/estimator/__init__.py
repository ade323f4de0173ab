"""The base classes, their results, and what wrappers ask of them."""

from ._given import GivenDataMeasure
from ._interface import NullJudge, Permutable, Resamplable
from ._measure import Measure
from ._resamples import Resamples, ResamplingPlan
from ._results import Estimates, aggregate
from ._selector import ImportanceSelector, output_number, rank_importances
from ._summary import Summary
