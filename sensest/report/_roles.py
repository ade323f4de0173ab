"""Give each input one role: a driver, a stand-in for a driver, fixable, or undecided."""

import numpy as np

from ..core import Array, Sample
from ..inference import closest_partners
from ._checks import MOST_PAIRED
from ._sections import NEGLIGIBLE, SHAPLEY, TOTAL_EFFECT, Section, factor_names
from ._shares import Shares


def assign_roles(section: Section, shares: Shares, sample: Sample) -> None:
    """Weigh what the tests say of each input against what the shares say.

    A test finds any link to the output, however weak or indirect, and now and then a chance one.
    """
    factors, is_linked = factor_names(shares.result), section.is_driver
    is_tested = "pvalue" in section.lead
    has_share = _has_share(section, SHAPLEY)
    stands_out = is_linked | _has_share(section, TOTAL_EFFECT)
    if is_tested:  # A model's Shapley shares are also of columns that it does not read.
        stands_out = stands_out | has_share
    partners = _stand_ins(section, shares, sample, stands_out)
    # What a surrogate leaves may be a spread that changes with an input, which only a test sees.
    may_be_spread = is_tested and (shares.unexplained or 0) > NEGLIGIBLE
    is_needed = ~np.isin(factors, shares.fixable) | has_share | (is_linked & may_be_spread)
    section.is_driver = stands_out & is_needed
    section.is_driver[list(partners)] = False
    shares.drivers = list(factors[section.is_driver])
    section.roles = np.select(
        [section.is_driver, np.isin(factors, shares.fixable)], ["driver", "fixable"], "undecided"
    ).astype(object)
    section.roles[list(partners)] = "stand-in"
    section.stand_ins = {section.features[j]: section.features[i] for j, i in partners.items()}


def _has_share(section: Section, label: str) -> Array:
    if label not in section.summaries:
        return np.zeros(len(section.features), dtype=bool)
    return section.summaries[label]["low"] > NEGLIGIBLE


def _stand_ins(
    section: Section, shares: Shares, sample: Sample, stands_out: Array
) -> dict[int, int]:
    """The inputs that add next to nothing to the others, each with the driver that it follows."""
    regressions = shares.source.regress_rows()
    if regressions is None or shares.fixing is None:
        return {}
    # Of inputs that can replace each other, the one that ranks highest is kept.
    factors = factor_names(shares.result)
    is_spare = np.isin(factors, shares.fixable)
    for j in section.order[::-1]:
        if stands_out[j] and not is_spare[j]:
            tried = is_spare | (factors == factors[j])
            lost = regressions.total([np.flatnonzero(tried).tolist()]).value[0] @ shares.weights
            is_spare = tried if lost <= NEGLIGIBLE else is_spare
    listed = [j for j in section.order.tolist() if stands_out[j]]
    candidates = [j for j in listed if is_spare[j]]
    drivers = [j for j in listed if not is_spare[j]][:MOST_PAIRED]
    return closest_partners(sample, candidates, drivers)
