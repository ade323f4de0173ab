"""One output's part of a report, ready to be laid out as text or as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, Summary, cached_property, unwrap
from ..inference import rank_agreement

TOTAL_EFFECT, SHAPLEY, LOSS_INCREASE = "total_effect", "shapley", "loss_increase"
#: The measures that come from a surrogate or a model and have no test, each with its index.
INDICES = {TOTAL_EFFECT: "total_order", SHAPLEY: "shapley", LOSS_INCREASE: "loss_increase"}
# A judgement: an input whose total effect is clearly above this share is worth showing.
_MATTERS = 0.01
# Layout: as many as one sentence can list.
_MOST_INTERACTIONS = 5
_OF_THE_WRAPPERS = (
    "feature",
    "importance",
    "rank",
    "low",
    "high",
    "pvalue",
    "adjusted_pvalue",
    "noise_floor",
)


def other_indices(summary: Summary) -> list[str]:
    """The names of the measure's own indices in a summary."""
    return [name for name in summary if name not in _OF_THE_WRAPPERS]


def format_pvalue(pvalue: float) -> str:
    # Far tails are extrapolated, so their digits mean nothing.
    return (
        "<1e-6"
        if pvalue < 1e-6
        else f"{pvalue:.0e}".replace("e-0", "e-")
        if pvalue < 1e-3
        else f"{pvalue:.3f}"
    )


def format_column(summary: Summary, name: str) -> list[str]:
    """Three decimals, or three digits for an index whose units make it tiny or huge."""
    largest = np.abs(summary["importance" if name in ("low", "high") else name]).max()
    form = "z.3f" if largest == 0 or 0.005 < largest < 1e4 else ".2e"
    return [format(value, form) for value in summary[name]]


def interaction_terms(bootstrap: Any, output: int) -> Summary | None:
    """The terms of several factors, largest first, if the measure has any."""
    measure, intervals = unwrap(bootstrap).measure, bootstrap.output_intervals_
    factor_of = getattr(measure, "feature_group_", np.arange(len(bootstrap.importances_)))
    place: Any
    if "terms_" in intervals:
        name, sets, place = "terms_", list(measure.indices_), slice(None)
    elif "second_order_" in intervals:
        sets = list(combinations(np.unique(factor_of, return_index=True)[1], 2))
        name, place = "second_order_", tuple(np.array(sets, dtype=int).reshape(-1, 2).T)
    else:
        return None
    labels = getattr(measure, "group_names_", bootstrap.measured_names_)
    factors = [labels[np.unique(factor_of[list(columns)])] for columns in sets]
    numbers = [
        values[output][place] for values in (getattr(measure, f"output_{name}"), *intervals[name])
    ]
    rows = [row for row in np.argsort(-numbers[0], kind="stable") if len(factors[row]) > 1]
    columns = {
        column: values[rows]
        for column, values in zip(("importance", "low", "high"), numbers, strict=True)
    }
    return Summary(feature=[" & ".join(factors[row]) for row in rows], **columns) if rows else None


class Account(NamedTuple):
    """What a report says of one output beyond its table. The pictures are HTML."""

    sentences: Sequence[str] = ()
    pictures: Sequence[str] = ()
    #: The output's own distribution, in words.
    summary: str = ""


@dataclass(frozen=True)
class Section:
    """Each measure's summary for one output, and which inputs are its drivers."""

    output: str
    summaries: dict[str, Summary]
    is_driver: Array
    interactions: Summary | None
    account: Account = Account()  # noqa: RUF009  it is immutable
    #: The ends of the intervals of `first_order` among the total effects.
    first_order_ends: Array | None = None

    @property
    def features(self) -> Array:
        return next(iter(self.summaries.values()))["feature"]

    @cached_property
    def matters(self) -> Array:
        """The drivers: those of the tests, and the inputs that only their total effect shows."""
        totals = self.summaries.get(TOTAL_EFFECT)
        return self.is_driver | (totals is not None and totals["low"] > _MATTERS)

    @cached_property
    def order(self) -> Array:
        """Drivers first; then by the first measure, with ties decided by its p-values."""
        lead = next(iter(self.summaries.values()))
        ties, hidden = lead.get("pvalue", -lead["high"]), self.matters & ~self.is_driver
        sizes = lead["importance"]
        if hidden.any():
            sizes = np.where(hidden, self.summaries[TOTAL_EFFECT]["importance"], sizes)
        return np.lexsort((ties, -sizes, ~self.matters, ~self.is_driver))

    @property
    def drivers(self) -> list[str]:
        return list(self.features[self.order[: self.matters.sum()]])

    @property
    def headline(self) -> str:
        if not self.drivers:
            return f"No input stands out from the noise for {self.output}."
        more = f" and {len(self.drivers) - 12} more" if len(self.drivers) > 12 else ""
        return f"Drivers of {self.output}: {', '.join(self.drivers[:12])}{more}"

    def n_shown(self, fewest: int, most: int) -> int:
        """All drivers and a few others, within limits."""
        return min(max(int(self.matters.sum()) + 3, fewest), most, len(self.features))

    def agreements(self) -> list[tuple[str, str, float, float]]:
        tested = (item for item in self.summaries.items() if item[0] not in INDICES)
        pairs = combinations(tested, 2)
        return [
            (a, b, *rank_agreement(first["importance"], second["importance"]))
            for (a, first), (b, second) in pairs
        ]

    @property
    def agreement_line(self) -> str:
        known = [
            f"{a} and {b} {savage:.2f}" for a, b, _, savage in self.agreements() if savage == savage
        ]
        return f"Agreement on the top ranks (1 is full): {', '.join(known)}." if known else ""

    @property
    def interaction_line(self) -> str:
        if (terms := self.interactions) is None:
            return ""
        cells = zip(
            terms["feature"],
            *(format_column(terms, name) for name in ("importance", "low", "high")),
            strict=True,
        )
        listed = ["{} {} [{}, {}]".format(*row) for row in islice(cells, _MOST_INTERACTIONS)]
        return f"Largest interactions: {'; '.join(listed)}."

    @cached_property
    def cells(self) -> dict[str, dict[str, list[str]]]:
        """By measure and column, every input's value as text."""
        cells = {}
        for label, summary in self.summaries.items():
            names = ("importance", "low", "high", *other_indices(summary))
            cells[label] = {name: format_column(summary, name) for name in names}
            if "pvalue" in summary:
                cells[label]["pvalue"] = list(map(format_pvalue, summary["pvalue"]))
        return cells

    def table(self, rows: Array) -> Summary:
        """These inputs' results, with the measures side by side."""
        columns: dict[str, object] = {"input": self.features[rows]}
        for label, cells in self.cells.items():
            columns[label] = [
                f"{cells['importance'][j]} [{cells['low'][j]}, {cells['high'][j]}]" for j in rows
            ]
            for name in list(cells)[3:]:
                # Spaces keep the measures' headings distinct as keys.
                heading = "p" if name == "pvalue" else name
                columns[heading + " " * sum(key.strip() == heading for key in columns)] = [
                    cells[name][j] for j in rows
                ]
        return Summary(columns)
