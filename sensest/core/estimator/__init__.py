"""The base classes, their results, and what wrappers ask of them."""

from ._given import GivenDataMeasure, deviation
from ._interface import Capabilities, Permutable, Resamplable, capabilities_of
from ._measure import Measure
from ._monte_carlo import MonteCarloTest
from ._resamples import Resamples, ResamplingPlan
from ._results import MAGNITUDE, SHARE, SIGNED, Estimates, Index, aggregate
from ._selector import ImportanceSelector, output_number, rank_importances
from ._summary import Summary
from ._unwrap import Nesting, unwrap
