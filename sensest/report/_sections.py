"""One output's part of a report, as it is stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, Summary, unwrap
from ..inference import rank_agreement

TOTAL_EFFECT, SHAPLEY, LOSS_INCREASE = "total_effect", "shapley", "loss_increase"
#: The measures that come from a surrogate or a model and have no test, each with its index.
INDICES = {TOTAL_EFFECT: "total_order", SHAPLEY: "shapley", LOSS_INCREASE: "loss_increase"}
#: By custom, this share of the variance is negligible. A smaller one gets no sentence, and may be
#: lost by fixing inputs.
NEGLIGIBLE = 0.01
#: With more outputs, a report gives their aggregate in the place of each one's part.
MOST_OUTPUTS = 12


def featured_outputs(names: Sequence[str] | Array) -> list[str]:
    """The outputs that get a part of their own."""
    return list(names) if len(names) <= MOST_OUTPUTS else []


def other_indices(summary: Summary) -> list[str]:
    """The columns of a summary that hold the measure's further indices, such as `first_order`."""
    of_wrappers = ("low", "high", "pvalue", "adjusted_pvalue", "noise_floor", "design_point")
    return [name for name in summary if name not in ("feature", "importance", "rank", *of_wrappers)]


def factor_names(result: Any) -> Array:
    """For each input of a fitted `Bootstrap`, its own name or that of its feature group."""
    measure = unwrap(result).measure
    if getattr(measure, "feature_group_", None) is None:
        return result.measured_names_
    return measure.group_names_[measure.feature_group_]


def interaction_terms(result: Any, output: str) -> Summary | None:
    """The indices of sets of two or more factors, largest first, if the measure has any."""
    measure, intervals = unwrap(result).measure, result.output_intervals_
    labels, factor_of = result.measured_names_, np.arange(len(result.importances_))
    if getattr(measure, "feature_group_", None) is not None:
        labels, factor_of = measure.group_names_, measure.feature_group_
    place: Any
    if "terms_" in intervals:
        name, sets, place = "terms_", list(measure.indices_), slice(None)
    elif "second_order_" in intervals:
        sets = list(combinations(np.unique(factor_of, return_index=True)[1], 2))
        name, place = "second_order_", tuple(np.array(sets, dtype=int).reshape(-1, 2).T)
    else:
        return None
    number = list(result.output_names_).index(output)
    by_output = getattr(measure, f"output_{name}"), *intervals[name]
    value, low, high = (values[number][place] for values in by_output)
    members = [labels[np.unique(factor_of[list(columns)])] for columns in sets]
    rows = [row for row in np.argsort(-value, kind="stable") if len(members[row]) > 1]
    if not rows:
        return None
    names = [" & ".join(members[row]) for row in rows]
    return Summary(feature=names, importance=value[rows], low=low[rows], high=high[rows])


class Account(NamedTuple):
    """What a report says of one output beyond its table. The pictures are HTML."""

    sentences: Sequence[str] = ()
    pictures: Sequence[str] = ()
    #: The output's own distribution, in words.
    summary: str = ""
    #: The picture of the shares.
    opening: str = ""


@dataclass
class Section:
    """Each measure's summary for one output. The first measure leads."""

    output: str
    summaries: dict[str, Summary]
    #: Until the roles are assigned, the inputs that the tests or else the intervals single out.
    is_driver: Array
    interactions: Summary | None = None
    account: Account = Account()  # noqa: RUF009  It is immutable.
    #: The ends of the intervals of `first_order` among the total effects.
    first_order_ends: Array | None = None
    #: Each input's role, if there are shares to tell them, and the driver of each stand-in.
    roles: Array | None = None
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    #: The measures that the table leaves to the details.
    folded: Sequence[str] = ()
    #: The label of the measure that ranks the inputs, and their numbers in that order.
    ranked_by: str = field(init=False)
    order: Array = field(init=False)

    def __post_init__(self) -> None:
        self.rank(self.lead_label)

    def rank(self, label: str) -> None:
        """By the notable Shapley shares, if they rank. Then come drivers, by the first measure."""
        sizes, ties = self.lead["importance"], self.lead.get("pvalue", -self.lead["high"])
        notable = np.zeros(len(sizes))
        if label == SHAPLEY:
            shares = self.summaries[label]["importance"]
            notable = np.where(shares >= NEGLIGIBLE, shares, 0)
            sizes = np.where(self.is_driver, sizes, shares)
        self.ranked_by, self.order = label, np.lexsort((ties, -sizes, ~self.is_driver, -notable))

    @property
    def lead_label(self) -> str:
        return next(iter(self.summaries))

    @property
    def lead(self) -> Summary:
        return self.summaries[self.lead_label]

    @property
    def features(self) -> Array:
        return self.lead["feature"]

    def role(self, j: int) -> str:
        if self.roles is not None:
            return str(self.roles[j])
        return "driver" if self.is_driver[j] else "undecided"

    @property
    def driver_numbers(self) -> Array:
        return self.order[self.is_driver[self.order]]

    @property
    def drivers(self) -> list[str]:
        return list(self.features[self.driver_numbers])

    def agreements(self) -> list[tuple[str, str, float, float]]:
        """Each pair of tested measures, with their Spearman and Savage-score correlation."""
        tested = {k: v["importance"] for k, v in self.summaries.items() if k not in INDICES}
        return [(a, b, *rank_agreement(tested[a], tested[b])) for a, b in combinations(tested, 2)]
