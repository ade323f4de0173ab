"""Whether one column of a table says much about another, beyond what chance could give."""

import numpy as np

from ..core import (
    Array,
    Outputs,
    Rows,
    Sample,
    Sampling,
    Table,
    Variable,
    collect_warnings,
    default_names,
    some_rows,
    standardize,
)
from ..given_data import CramerVonMises

# The rank correlation and Chatterjee's xi of two normals with a correlation of 0.5.
_STRONG_CORRELATION, _STRONG_XI = 0.48, 0.145
# So many rows give a rank correlation to within 0.02.
_PAIRED_ROWS = 2000
# With fewer rows, a column may sort y by chance.
_FEWEST_ROWS = 30


def _rank_correlations(columns: list[Variable], sampling: Sampling) -> Array:
    """The size of each pair of numeric columns' rank correlation, or 0 if chance could give it."""
    scores = np.zeros((len(columns), columns[0].size))
    for row, column in zip(scores, columns, strict=True):
        present = Rows.where(~column.missing())
        if not column.categorical and present.index.size:
            x = column.take(present).sampled(sampling.take(present.index))
            row[present.index] = standardize(x.midranks(), x.weights)[0]
    scores *= np.sqrt(sampling.row_weights(scores.shape[1]))
    lengths = np.linalg.norm(scores, axis=1).clip(min=1)
    # By the normal tail bound, any pair gets this far in at most 1% of samples.
    n_effective = scores.shape[1] / sampling.inflation
    chance = np.sqrt(2 * np.log(len(columns) ** 2 / 0.01) / n_effective)
    found = np.abs(scores @ scores.T) / np.outer(lengths, lengths)
    return np.where(found > chance, found, 0)


def xi_noise(n_rows: Array) -> Array:
    """What Chatterjee's xi of two independent inputs stays below.

    By simulation, this is over ten standard errors from 30 rows to 2,000.
    """
    return 12 / n_rows**0.8


def _xi(table: Table, targets: list[Variable], sampling: Sampling) -> Array:
    """How much each column says about each target in any way, or 0 if chance could give it."""
    present = [np.array([~x.missing() for x in own], float) for own in (targets, table.variables())]
    shared = present[0] @ present[1].T
    found = np.zeros(shared.shape)
    # On fewer rows, no xi reaches its noise. Targets with the same usable columns share a fit.
    patterns, numbers = np.unique(shared >= 10, axis=0, return_inverse=True)
    for number in np.flatnonzero(patterns.any(axis=1)):
        rows, usable = np.flatnonzero(numbers == number), np.flatnonzero(patterns[number])
        chosen = (targets[row] for row in rows)
        own = [Variable(y.values.astype(float), categorical=y.categorical) for y in chosen]
        data = table.part(usable.tolist()), Outputs(own, default_names(len(own), "y"))
        with collect_warnings():
            measure = CramerVonMises(nan_policy="omit").fit(*data, **sampling.metadata)
        found[np.ix_(rows, usable)] = measure.output_importances_
    return np.where(found > xi_noise(shared.clip(min=1) / sampling.inflation), found, 0)


def _independent_rows(sample: Sample, rng: np.random.Generator) -> tuple[Array, Sampling]:
    """Some rows, at most one of each group, and their weights."""
    weights, groups = sample.sampling.weights, sample.sampling.groups
    if groups is None:
        rows = some_rows(sample.n_rows, _PAIRED_ROWS, rng)
        return rows, sample.sampling.take(rows)
    # The row whose exponential clock rings first is a draw by weight.
    clocks = rng.exponential(size=sample.n_rows) / (1 if weights is None else weights)
    chosen = rng.permutation(len(groups))[:_PAIRED_ROWS]
    rows = np.lexsort((clocks, groups.codes))[groups.starts[chosen]]
    if weights is not None:
        weights = (np.bincount(groups.codes, weights) / groups.sizes)[chosen]
    return rows, Sampling.of(weights, None)


def dependent_pairs(sample: Sample, among: list[int], rng: np.random.Generator) -> Array:
    """The pairs of these columns that are linked as strongly as by a normal correlation of 0.5."""
    rows, sampling = _independent_rows(sample, rng)
    table = sample.table.part(among).take_rows(rows)
    columns = table.variables()
    strong = _xi(table, columns, sampling) > _STRONG_XI
    strong |= strong.T | (_rank_correlations(columns, sampling) > _STRONG_CORRELATION)
    return np.array(among)[np.argwhere(np.triu(strong, 1))]


def closest_partners(sample: Sample, columns: list[int], among: list[int]) -> dict[int, int]:
    """For each column that is linked to one of `among` beyond chance, the closest of them."""
    if not columns or not among:
        return {}
    rows, sampling = _independent_rows(sample, np.random.default_rng(0))
    own, others = (sample.table.part(part).take_rows(rows) for part in (columns, among))
    first, second = own.variables(), others.variables()
    # For two normals, xi is about the square of the correlation.
    links = _rank_correlations(first + second, sampling)[: len(first), len(first) :] ** 2
    links = np.max([links, _xi(others, first, sampling), _xi(own, second, sampling).T], axis=0)
    return {j: among[row.argmax()] for j, row in zip(columns, links, strict=True) if row.any()}


def determines(x: Array, is_label: bool, y: Variable) -> bool:
    """Whether y differs a hundred times less between neighbours in x than between any two rows.

    As in Chatterjee's xi, neighbours see a step at any place, which bins would straddle.
    """
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~y.missing()))
    rows = rows[np.argsort(x[rows], kind="stable")]
    x, values = np.nan_to_num(x[rows], nan=np.inf), y.values[rows]
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    # A column of few values is judged within them, and labels have no order.
    is_pair = x[1:] == x[:-1]
    is_within = is_label or is_pair.mean() > 1 / 2
    if not is_within:
        is_pair[:] = True
    if len(counts) < 2 or is_pair.sum() < _FEWEST_ROWS:
        return False
    ranks = (counts.cumsum() - counts / 2)[codes]
    if y.categorical:
        steps, by_chance = np.diff(codes) != 0, 1 - np.sum((counts / len(rows)) ** 2)
    else:
        steps, by_chance = np.diff(ranks) ** 2, 2 * ranks.var()
    steps = steps[is_pair]
    if not is_within and len(counts) < _FEWEST_ROWS:  # Each value of y must give way to the next.
        steps = np.sort(steps)[: 1 - len(counts)]
    return bool(steps.mean() < 0.01 * by_chance)


def share_within_groups(output: Variable, sampling: Sampling, *, unbiased: bool) -> float | None:
    """The variance among the rows of a group, as a share of the whole."""
    rows = np.flatnonzero(~output.missing())
    sampling, values = sampling.take(rows), output.values[rows]
    if sampling.groups is None or output.categorical or np.isinf(values).any():
        return None
    codes, scores = sampling.groups.codes, standardize(values, sampling.weights)[0]
    weights = sampling.row_weights(len(rows))
    totals = np.bincount(codes, weights)
    residuals = scores - (np.bincount(codes, weights * scores) / totals)[codes]
    degrees = float(len(rows))
    if unbiased:
        degrees -= np.sum(np.bincount(codes, weights**2) / totals)
    if not scores.any() or degrees <= 0:
        return None
    return min(float(weights @ residuals**2 / degrees), 1.0)
