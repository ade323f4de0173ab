"""Whether the runs reach every part of the inputs' law, over which the indices are integrals."""

from itertools import combinations, product

import numpy as np

from ..core import Array, Sample, Sampling, first_few, is_ignored, refuse, warn
from ..distributions import Joint, Marginal
from ._runs import outputs_by_pattern

# A surrogate may reach this far from the nearest run, in probability. Ten even levels
# and inputs rounded to a tenth of their range are within it.
_FARTHEST = 0.06
# How often a random sample of the law may be refused, for each of the two kinds of hole.
_LEVEL = 5e-4
# No sample of a continuous law that can train a surrogate has fewer values.
_FEWEST_VALUES = 5
# Limits on the work of comparing pairs of inputs.
_PAIRED_ROWS, _PAIRED_COLUMNS = 2048, 32


def _has_hole(marginal: Marginal, x: Array, n_runs: float, level: float) -> bool:
    """Whether much of one input's law lies far from every run, and not by chance."""
    seen, counts = np.unique(x, return_counts=True)
    if marginal.categories is not None:
        values, chances = marginal.atoms()  # type: ignore[misc]
        unseen = chances[~np.isin(values, seen)]
        return bool(unseen[len(values) * (1 - unseen) ** n_runs < level].sum() > _FARTHEST)
    is_repeated = counts.min() > 1 and len(seen) <= n_runs / 2
    if not marginal.has_atoms and (is_repeated or len(seen) < _FEWEST_VALUES):
        level = np.inf  # The input was set to levels, so chance does not explain its holes.
    below, through = marginal.cdf_range(seen)
    end = max(below[0], 1 - through[-1])
    gaps = below[1:] - through[:-1]
    if not marginal.has_atoms and len(seen) > 1:
        # Even steps hold much probability near a mode, yet are easy to bridge. So a gap must also
        # be wide, as a share of the values that were run or of the normal scores from -3 to 3.
        widths = np.diff(seen) / np.ptp(seen), np.diff(marginal.to_normal(seen)) / 6
        gaps = np.minimum(gaps, np.maximum(*widths))
    inner = np.max(gaps, initial=0)
    # The chance that all runs miss a stretch, times the number of places where it could lie.
    is_cut = end > _FARTHEST and 2 * (1 - end) ** n_runs < level
    return bool(is_cut or (inner > 2 * _FARTHEST and n_runs * (1 - inner) ** n_runs < level))


def _empty_corner(u: Array, v: Array) -> float:
    """The area of the largest rectangle in a corner of the unit square that holds no point."""
    areas = []
    for across, up in product((u, 1 - u), (v, 1 - v)):
        order = np.argsort(across)
        areas.append(np.max(np.r_[across[order], 1] * np.minimum.accumulate(np.r_[1, up[order]])))
    return max(areas)


def _avoided_pair(joint: Joint, X: Array, n_runs: float, has_law: bool) -> list[int]:
    """Two inputs that are given as independent, and whose runs keep out of a corner.

    With `has_law` the user has said that they are, even if their marginals are learned.
    """
    rng = np.random.default_rng(0)
    X, n_runs = X[rng.permutation(len(X))[:_PAIRED_ROWS]], min(n_runs, _PAIRED_ROWS)
    given = [j for j, marginal in enumerate(joint.marginals) if has_law or not marginal.learned]
    # A value that has a probability of its own is spread over it, so that the law is uniform.
    units = {}
    for j in given[:_PAIRED_COLUMNS]:
        below, through = joint.marginals[j].cdf_range(X[:, j])
        units[j] = below + (through - below) * rng.random(len(X))
    correlation = joint.normal_correlation
    pairs = [(i, j) for i, j in combinations(units, 2) if correlation[i, j] == 0]
    for i, j in pairs:
        area = _empty_corner(units[i], units[j])
        if area > 2 * _FARTHEST and 4 * len(pairs) * n_runs * (1 - area) ** n_runs < _LEVEL:
            return [i, j]
    return []


def _uncovered(
    joint: Joint, X: Array, sampling: Sampling, has_law: bool, *, given_only: bool
) -> Array:
    """The names of the inputs whose law these complete rows do not cover."""
    n_runs = len(X) / sampling.worst_inflation
    holed = [
        j
        for j, marginal in enumerate(joint.marginals)
        if not (given_only and marginal.learned)
        and _has_hole(marginal, X[:, j], n_runs, _LEVEL / len(joint))
    ]
    return joint.labels[holed or _avoided_pair(joint, X, n_runs, has_law)]


def refuse_design(sample: Sample) -> None:
    """Refuse runs that lie on a few lines or curves, since they fit many models equally well."""
    layout = sample.layout
    if layout is not None and layout.code == "design":
        refuse(
            "design",
            f"{layout.description}, so a surrogate cannot tell the inputs' effects and "
            "interactions apart. Use the design's own estimator, or run a random, Latin hypercube "
            "or Sobol' sample.",
            columns=layout.columns,
        )


def check_coverage(
    joint: Joint, X: Array, missing: Array, sampling: Sampling, names: Array, has_law: bool = False
) -> Array:
    """Refuse runs that leave out part of a given law, and mark the outputs that fail in a part.

    `missing` says which row lacks which output.
    """
    guessed, whole = np.zeros(len(names), dtype=bool), ~np.isnan(X).any(axis=1)
    if is_ignored("coverage") or not whole.any():
        return guessed
    rows = np.flatnonzero(whole)
    columns = _uncovered(joint, X[rows], sampling.take(rows), has_law, given_only=True)
    if len(columns):
        refuse(
            "coverage",
            f"The runs cover only part of the distribution of {first_few(columns)}, so the indices "
            "would hang on a guess elsewhere. Add runs there, or leave distributions out to get "
            "the indices of the values that were run.",
            columns=columns,
        )
    for own in outputs_by_pattern(missing):
        rows = np.flatnonzero(whole & ~missing[:, own[0]])
        if len(rows) in (0, len(X)):
            continue
        columns = _uncovered(joint, X[rows], sampling.take(rows), has_law, given_only=False)
        if len(columns):
            guessed[own] = True
            warn(
                "coverage",
                f"In part of the range of {first_few(columns)}, no complete run has a value of "
                f"{first_few(names[own])}. The surrogate guesses there, so the intervals span "
                "every value. Repair those runs, or fit that output alone with no distributions.",
                "widened",
                columns=columns,
                outputs=names[own],
            )
    return guessed


def is_extrapolated(joint: Joint, sample: Sample, has_law: bool = False) -> bool:
    """The same check for a user's estimator, which learns from the rows that have every output."""
    X = joint.encode(sample.table, unknown_as_missing=True)
    failed = np.isnan(sample.outputs.to_matrix()).sum(axis=1, keepdims=True) > 0
    return bool(
        check_coverage(joint, X, failed, sample.sampling, sample.outputs.names[:1], has_law).any()
    )
