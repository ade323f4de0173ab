"""Features of a sample that make a given-data measure mislead."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..utils import Array, first_few, spans, warn
from ._columns import Column
from ._outputs import Outputs, flatten_rounding, rounding_limit
from ._sample import Sample
from ._table import Table
from ._variable import Variable, standardize
from .patterns import small_labels, zigzagging

# With fewer rows than this, any one of them may hold much of the variance by chance.
_FEWEST_ROWS_TO_JUDGE = 50
# So many rows of a fair binary column agree once in 128, and then it is read in full.
_PROBES = 8
# A tenth of the 1% of plain samples that may get a warning: see `benchmarks/structure.py`.
_GAP_LEVEL = 1e-3
# Gaps with a weaker correlation explain under 0.25% of the variance of the output's ranks.
_WEAKEST_LINK = 0.05
# Limits on the work. At this many rows the weakest link is 6 standard errors.
_MOST_ROWS, _MOST_HOLED, _MOST_OUTPUTS, _MOST_CLASSES = 2**14, 256, 8, 8
# Limits on the work of looking for class labels.
_LABELLED_ROWS, _LABELLED_COLUMNS = 2048, 8192
# A judgement: up to so many labels may all be meant, however few the rows.
_MANY_CLASSES = 15


def extreme_share(values: Array, weights: Array | None = None) -> tuple[int, float]:
    """The fewest rows that hold over half of the variance and their share, if they are very few.

    Very few is one row, or up to one in a thousand. Otherwise the result is (0, 0).
    """
    finite = values[present := np.isfinite(values)]
    if len(finite) < _FEWEST_ROWS_TO_JUDGE:
        return 0, 0.0
    few = max(1, min(len(finite) // 1000, 10))
    if weights is not None:
        weights = weights[present] / weights[present].mean()
    squares = standardize(finite, weights)[0] ** 2 * (1 if weights is None else weights)
    shares = np.cumsum(np.sort(np.partition(squares, -few)[-few:])[::-1]) / len(finite)
    count = int(np.searchsorted(shares, 0.5, side="right")) + 1
    return (count, float(shares[count - 1])) if count <= few else (0, 0.0)


def warn_if_dominated(
    columns: Iterable[tuple[str, Array]],
    remedy: str,
    weights: Array | None = None,
    *,
    mostly_zero_is_fine: bool = False,
) -> None:
    """In a column that is mostly 0, the few other values are bound to hold the variance."""
    found = {
        label: extreme_share(values, weights)
        for label, values in columns
        if not (mostly_zero_is_fine and np.count_nonzero(values) < _FEWEST_ROWS_TO_JUDGE)
    }
    if dominated := [label for label, (count, _) in found.items() if count]:
        count, share = found[dominated[0]]
        others = f" The same goes for {first_few(dominated[1:], 3)}." if dominated[1:] else ""
        warn(
            "extreme_values",
            f"{count} extreme row(s) hold {share:.0%} of the variance of {dominated[0]}, so they "
            f"dominate this measure.{others} Use {remedy}.",
        )


def without_rounding(table: Table) -> Table:
    """The table, with each column that is constant but for rounding made constant."""
    seen = table.to_matrix(np.arange(_PROBES) * table.n_rows // _PROBES)
    low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
    # Single precision has the wider limit. A column with no value among the probes stays suspect.
    with np.errstate(all="ignore"):
        cleared = high - low >= rounding_limit(np.dtype(np.float32)) * np.abs(high)
    flat = {}
    for j in np.flatnonzero(~cleared).tolist():
        column = table.column(j)
        if table.levels(j) is None and (values := flatten_rounding(column)) is not column:
            flat[j] = Column(values)
    return replace(table, recoded={**table.recoded, **flat}) if flat else table


def _features(y: Variable) -> Array:
    """The commonest classes, or else the rank and its distance from the middle."""
    if y.categorical:
        classes, counts = np.unique(y.values, return_counts=True)
        return (y.values == classes[np.argsort(-counts)[:_MOST_CLASSES], None]).astype(float)
    ranks = y.midranks() - 0.5
    return np.array([ranks, np.abs(ranks)])


def linked_gaps(sample: Sample) -> list[int]:
    """The columns whose being missing says something about an output."""
    holed, linked = sample.table.suspect_columns()[:_MOST_HOLED], set()
    outputs = sample.outputs.variables[:_MOST_OUTPUTS] if holed else []
    for y in outputs:
        rows = np.flatnonzero(~y.missing())
        if len(rows) > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
        if len(rows) < 2:
            continue
        sampling = sample.sampling.take(rows)
        weights, groups = sampling.weights, sampling.groups
        features = _features(Variable(y.values[rows], categorical=y.categorical))
        scores = np.array([standardize(feature, weights)[0] for feature in features])
        scores *= 1 if weights is None else weights
        limit = -ndtri(_GAP_LEVEL / (2 * len(holed) * len(outputs) * len(scores)))
        for j in holed:
            gaps = np.isnan(sample.table.column(j)[rows]).astype(float)
            terms = scores * standardize(gaps, weights)[0]
            if groups is not None:
                terms = np.array([np.bincount(groups.codes, row) for row in terms])
            # A sum over the root of its squared terms has tails no heavier than a normal's.
            noise = limit * np.linalg.norm(terms, axis=1)
            if (np.abs(terms.sum(axis=1)) > np.maximum(noise, _WEAKEST_LINK * len(rows))).any():
                linked.add(j)
    return sorted(linked)


def numbered_classes(sample: Sample) -> str | None:
    """A warning if an output's whole numbers seem to be labels, whose order hides an effect."""
    table, outputs = sample.table, sample.outputs
    for j, y in enumerate(outputs.variables[:_MOST_OUTPUTS] if outputs.is_guessed else ()):
        rows = np.flatnonzero(~y.missing())[:: 1 + y.size // _LABELLED_ROWS]
        if y.categorical or not len(rows) or (labels := small_labels(y.values[rows])) is None:
            continue
        count = min(table.n_columns, _LABELLED_COLUMNS)
        parts = (table.part(range(c.start, c.stop)).to_matrix(rows) for c in spans(count, 256))
        with np.errstate(all="ignore"):
            found = np.flatnonzero(zigzagging(labels, parts, count))
        if len(found) and sample.sampling.groups is None:
            return (
                f"{outputs.label(j)} holds {labels.max() + 1} whole numbers that look like class "
                f"labels: {first_few(table.labels[found], 3)} go(es) with them in no order. They "
                'are read as amounts. Pass target_type="categorical" or the labels as text; '
                'target_type="numeric" says that they are amounts.'
            )
    return None


def many_classes(outputs: Outputs) -> str | None:
    """A warning if most rows of an output are a class of their own."""
    for j, levels in outputs.classes.items():
        codes = outputs.variables[j].values[~outputs.variables[j].missing()]
        if (count := len(np.unique(codes))) > max(_MANY_CLASSES, (n_rows := len(codes)) / 2):
            return (
                f"{outputs.label(j)} has {count} classes in {n_rows} rows, such as "
                f"{first_few(levels[:3])}, so no input can be shown to act on it. Convert it "
                "to numbers if it is a quantity, or merge rare classes."
            )
    return None
