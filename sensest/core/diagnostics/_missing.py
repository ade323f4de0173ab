"""Missing inputs whose being missing says something about an output."""

import numpy as np
from scipy.special import ndtri

from ..data import Sample, Variable, standardize
from ..utils import Array, is_ignored

_GAP_LEVEL = 1e-3
# Gaps with a weaker correlation explain under 0.25% of the variance of the output's ranks.
_WEAKEST_LINK = 0.05
# Limits on the work. At this many rows the weakest link is 6 standard errors.
_MOST_ROWS, _MOST_HOLED, _MOST_OUTPUTS, _MOST_CLASSES = 2**14, 256, 8, 8


def _features(y: Variable) -> Array:
    """The commonest classes, or else the rank and its distance from the middle."""
    if y.categorical:
        classes, counts = np.unique(y.values, return_counts=True)
        return (y.values == classes[np.argsort(-counts)[:_MOST_CLASSES], None]).astype(float)
    ranks = y.midranks() - 0.5
    return np.array([ranks, np.abs(ranks)])


def informatively_missing_columns(sample: Sample) -> list[int]:
    """The columns whose being missing says something about an output."""
    if is_ignored("linked_gaps"):
        return []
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
