"""Notice outputs that do not belong to the rows of their design."""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from ...core import Array, warn
from ...designs import Design
from ...execution import Runs

# Limits on the work. The last blocks are read, since a slip anywhere before them lasts to the end.
_MOST_ROWS, _MOST_OUTPUTS, _MOST_TERMS = 1536, 3, 90
# Judgements: with fewer blocks, or fewer runs off the commonest value, nothing shows either way.
_FEWEST_BLOCKS, _FEWEST_RUNS = 8, 64
# A shift must leave at most this share of the misfit, at this level; or the second share, at the
# second level. The false alarms are counted in the study `running`.
_BETTER, _FAR_BETTER = (0.8, 1e-5), (0.3, 3e-3)
# Each of four tests finds a link in shuffled outputs this often.
_LINK_LEVEL = 0.01


def _ranks(values: Array) -> Array:
    """Between -1 and 1, along the first axis. NaN stays NaN."""
    ranks = stats.rankdata(
        values, axis=0, nan_policy="omit" if np.isnan(values).any() else "propagate"
    )
    return (2 * ranks - 1) / np.isfinite(values).sum(axis=0) - 1


def _powers(ranks: Array) -> Array:
    """As many powers of each input as the rows can bear, which may be none."""
    degree = min(6, min(_MOST_TERMS, len(ranks) // 8) // ranks.shape[1])
    return np.hstack([ranks[:, :0], *(np.cumprod([ranks] * degree, axis=0) if degree else ())])


def _residuals(terms: Array, y: Array, gram: Array | None = None) -> Array:
    """`gram` is that of all rows, of which only a few lack y."""
    unknown = terms[np.isnan(y)]
    gram = terms.T @ terms if gram is None else gram
    ridge = 1e-9 * (gram.trace() + 1e-30) * np.eye(len(gram))
    moments = np.where(np.isnan(y), 0, y) @ terms
    return y - terms @ np.linalg.solve(gram - unknown.T @ unknown + ridge, moments)


def _better_shift(terms: Array, y: Array, block_size: int) -> int:
    """By how many rows the outputs are late, if the steps within blocks then fit far better."""
    n_blocks = len(y) // block_size
    by_block = np.diff(terms.reshape(n_blocks, block_size, -1), axis=1)
    steps = by_block.reshape(n_blocks * (block_size - 1), -1)
    padded, gram = np.pad(y, block_size, constant_values=np.nan), steps.T @ steps

    def misfits(shift: int) -> Array:
        moved = padded[block_size + shift :][: len(y)].reshape(n_blocks, -1)
        squares = _residuals(steps, np.diff(moved).ravel(), gram).reshape(n_blocks, -1) ** 2
        counts = np.isfinite(squares).sum(axis=1)
        return np.nansum(squares, axis=1) / np.where(counts, counts, np.nan)

    given, found = misfits(0), {}
    for shift in (1, -1, 2, -2, block_size, -block_size):
        shifted = misfits(shift)
        if (known := np.isfinite(given + shifted)).sum() < _FEWEST_BLOCKS - 1:
            continue
        floor = 1e-3 * given[known].mean() + 1 / len(y)  # ranks are too coarse for smaller steps
        gains = np.log((given[known] + floor) / (shifted[known] + floor))
        ratio = (shifted[known].mean() + floor) / (given[known].mean() + floor)
        t = gains.mean() / (gains.std(ddof=1) + 1e-30) * np.sqrt(len(gains))
        if ratio < _BETTER[0] and any(
            ratio < most and stats.t.sf(t, len(gains) - 1) < level
            for most, level in (_BETTER, _FAR_BETTER)
        ):
            found[shift] = ratio
    return min(found, key=found.__getitem__, default=0)


def _explains(fitted_share: float, n_terms: int, n_rows: int) -> bool:
    """The F-test, as the beta law of R²."""
    return 0 < n_terms < n_rows - 1 and bool(
        stats.beta.sf(fitted_share, n_terms / 2, (n_rows - 1 - n_terms) / 2) < _LINK_LEVEL
    )


def _is_linked(ranks: Array, terms: Array, y: Array, block_size: int) -> bool:
    """Whether y goes with its block, in level or in size, with the inputs, or with near rows."""
    known = ~np.isnan(y)
    blocks = np.unique(np.flatnonzero(known) // block_size, return_inverse=True)[1]
    ranks, terms, y = ranks[known], terms[known], y[known]
    for values in (y, np.abs(y)):
        centred = values - values.mean()
        between = np.sum(np.bincount(blocks, centred) ** 2 / np.bincount(blocks))
        if _explains(between / max(centred @ centred, 1e-30), blocks[-1], len(y)):
            return True
    left = _residuals(terms - terms.mean(axis=0), y - y.mean())
    if _explains(1 - left.var() / y.var(), terms.shape[1], len(y)):
        return True
    nearest = KDTree(ranks).query(ranks, 2)[1]
    others = np.where(nearest[:, 0] == np.arange(len(y)), nearest[:, 1], nearest[:, 0])
    likeness = np.mean((y - y.mean()) * (y[others] - y.mean())) / y.var()
    return bool(likeness > stats.norm.isf(_LINK_LEVEL) * np.sqrt(2 / len(y)))


def _sign(design: Design, outputs: Array, known: dict[int, tuple[Array, Array]]) -> str | None:
    """What shows that one output, with one row a block, is out of order.

    `known` keeps the inputs' ranks and powers for the next output.
    """
    size, stop = design.block_size, np.flatnonzero(np.isfinite(outputs).any(axis=1))[-1] + 1
    span = slice(max(0, stop - max(_MOST_ROWS // size, 2 * _FEWEST_BLOCKS)), stop)
    values = outputs[span].ravel()
    finite = values[np.isfinite(values)]
    n_unusual = len(finite) - np.unique(finite, return_counts=True)[1].max()
    if span.stop - span.start < _FEWEST_BLOCKS or n_unusual < _FEWEST_BLOCKS:
        return None
    if n_unusual >= _FEWEST_RUNS and np.ptp(np.sign(steps := np.diff(finite))[steps != 0]) == 0:
        return "They are sorted by value"
    y = _ranks(np.where(np.isfinite(values), values, np.nan))
    if stop not in known:
        known[stop] = (ranks := _ranks(design.blocks(span).reshape(len(y), -1))), _powers(ranks)
    (ranks, terms), half = known[stop], len(y) // size // 2 * size
    for start in (0, half) if size > 1 else ():
        if shift := _better_shift(terms[start:], y[start:], size):
            return (
                f"They fit far better when moved {'up' if shift > 0 else 'down'} by {abs(shift)} "
                "row(s), as if a line were missing, or the runs were numbered from 1 and not 0"
            )
    if n_unusual >= _FEWEST_RUNS and not _is_linked(ranks, terms, y, size):
        return "They show no link to the inputs at all, so they are shuffled, or pure noise"
    return None


def warn_if_misaligned(runs: Runs) -> bool:
    """Rows that share most inputs should have outputs that are alike. True if it has warned."""
    spread = np.linspace(len(runs.names) - 1, 0, min(len(runs.names), _MOST_OUTPUTS)).astype(int)
    known: dict[int, tuple[Array, Array]] = {}
    for output in np.sort(spread):
        outputs = runs.by_block[..., output]
        if np.isfinite(outputs).any() and (sign := _sign(runs.design, outputs, known)):
            warn(
                "misaligned",
                f"The outputs {runs.names[output]!r} do not match the rows of the design. {sign}. "
                "The indices mean nothing until each output stands by its own row: join them by "
                "run id, or have the model write its inputs beside its outputs.",
            )
            return True
    return False
