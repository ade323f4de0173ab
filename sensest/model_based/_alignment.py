"""Refuse outputs that do not belong to the rows of their design.

Noise and a rough model also fit their inputs poorly, and must pass. So each sign is one that they
do not give: another order fits far better, the rows nearby predict an output better than its own
row does, or the inputs predict it no better than those of rows far away.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from ..core import Array, Estimates, is_ignored, legendre, note, refuse
from ..designs import Design, Runs
from ..surrogates import solve_ridge

# Limits on the work. The last blocks are read, since a slip anywhere before them lasts to the end.
_MOST_ROWS, _MOST_OUTPUTS, _MOST_TERMS, _OFFSETS = 1536, 3, 90, 64
# With fewer blocks, or fewer runs off the commonest value, nothing shows either way.
_FEWEST_BLOCKS, _FEWEST_RUNS = 8, 64
# Another order must leave at most this share of the misfit, at this level; or the second share, at
# the second level. The false alarms are counted in the study `running`.
_BETTER, _FAR_BETTER = (0.8, 1e-5), (0.3, 3e-3)
# The rows nearby must have this weight in an output, at this level.
_NEARBY_WEIGHT, _NEARBY_LEVEL = 0.1, 5e-4
# A link to the inputs must stand out by so many standard deviations: the first in a short design,
# where a true one is faint.
_LINK, _SHORT = (1.8, 2.8), 128
# A reader takes a smaller excess over an index's range for rounding. So many standard errors are
# beyond chance even for the worst of many indices, if there are so many base points to resample.
_FAR, _BEYOND_CHANCE, _FEWEST_RESAMPLED = 0.05, 6.0, 32


def _ranks(values: Array) -> Array:
    """Between -1 and 1, along the first axis. NaN stays NaN."""
    ranks = stats.rankdata(
        values, axis=0, nan_policy="omit" if np.isnan(values).any() else "propagate"
    )
    return (2 * ranks - 1) / np.isfinite(values).sum(axis=0) - 1


def _polynomials(ranks: Array) -> Array:
    """As many polynomials of each input as the rows can bear, which may be none."""
    degree = min(6, min(_MOST_TERMS, len(ranks) // 8) // ranks.shape[1])
    return legendre(ranks / 2, degree).reshape(len(ranks), -1)


def _residuals(terms: Array, y: Array, gram: Array | None = None) -> Array:
    """`gram` is that of all rows, of which only a few lack y."""
    unknown = terms[np.isnan(y)]
    gram = terms.T @ terms if gram is None else gram
    ridge = 1e-9 * (gram.trace() + 1e-30)
    moments = np.where(np.isnan(y), 0, y) @ terms
    return y - terms @ solve_ridge(gram - unknown.T @ unknown, moments, ridge)


@lru_cache(maxsize=2)
def _order_as_text(first: int, count: int) -> Array:
    """The order of so many consecutive numbers when they are sorted as text."""
    numbers = np.arange(first, first + count)
    n_digits = np.searchsorted(10 ** np.arange(1, 19), numbers, side="right")
    return np.argsort(numbers * 10 ** (n_digits[-1] - n_digits), kind="stable")


def _other_orders(values: Array, block_size: int) -> Iterator[tuple[str, Array]]:
    """The usual slips, each with the outputs as they would be without it."""
    padded = np.pad(values, block_size + 2, constant_values=np.nan)
    for shift in dict.fromkeys([1, -1, 2, -2, block_size, -block_size]):
        yield (
            f"moved {'up' if shift > 0 else 'down'} by {abs(shift)} row(s), as if a line were "
            "missing, or the runs were numbered from 1 and not 0",
            padded[block_size + 2 + shift :][: len(values)],
        )
    for first in (0, 1):
        restored = np.empty(len(values))
        restored[_order_as_text(first, len(values))] = values
        yield "taken to be sorted by run id as text, where 10 comes before 2", restored


def _better_order(terms: Array, values: Array, rows: slice, block_size: int) -> str | None:
    """The slip without which the steps within the blocks of these rows fit far better."""
    n_blocks = len(terms) // block_size
    by_block = np.diff(terms.reshape(n_blocks, block_size, -1), axis=1)
    steps = by_block.reshape(n_blocks * (block_size - 1), -1)
    gram = steps.T @ steps

    def misfits(y: Array) -> Array:
        changes = np.diff(y[rows].reshape(n_blocks, -1)).ravel()
        squares = _residuals(steps, changes, gram).reshape(n_blocks, -1) ** 2
        counts = np.isfinite(squares).sum(axis=1)
        return np.nansum(squares, axis=1) / np.where(counts, counts, np.nan)

    given, found = misfits(values), {}
    for slip, restored in _other_orders(values, block_size):
        other = misfits(restored)
        known = np.isfinite(given + other)
        if known.sum() < _FEWEST_BLOCKS - 1:
            continue
        floor = 1e-3 * given[known].mean() + 1 / len(terms)  # ranks are too coarse for less
        gains = np.log((given[known] + floor) / (other[known] + floor))
        ratio = (other[known].mean() + floor) / (given[known].mean() + floor)
        t = gains.mean() / (gains.std(ddof=1) + 1e-30) * np.sqrt(len(gains))
        if ratio < _BETTER[0] and any(
            ratio < most and stats.t.sf(t, len(gains) - 1) < level
            for most, level in (_BETTER, _FAR_BETTER)
        ):
            found[slip] = ratio
    return min(found, key=found.__getitem__, default=None)


def _follows_nearby_rows(terms: Array, y: Array, block_size: int) -> bool:
    """Whether the fitted values of the rows nearby explain what a row's own inputs leave."""
    terms = np.column_stack([np.ones(len(y)), terms])
    left = _residuals(terms, y)
    fitted = np.nan_to_num(y - left)
    n_blocks = len(y) // block_size

    def within_blocks(values: Array) -> Array:
        """The rows of a block share most of their misfit, which says nothing of their order."""
        by_block = np.ma.masked_invalid(values.reshape(n_blocks, -1))
        return (by_block - by_block.mean(axis=1, keepdims=True)).filled(0)

    for reach in (1, 4):
        sums = (2 * reach + 1) * uniform_filter1d(fitted, 2 * reach + 1)
        nearby = _residuals(terms, np.where(np.isnan(y), np.nan, sums - fitted) / (2 * reach))
        nearby = within_blocks(nearby)
        scores = np.sum(within_blocks(left) * nearby, axis=1)
        weight = scores.sum() / (np.sum(nearby**2) + 1e-30)
        t = scores.mean() / (scores.std(ddof=1) + 1e-30) * np.sqrt(n_blocks)
        if weight > _NEARBY_WEIGHT and stats.t.sf(t, n_blocks - 1) < _NEARBY_LEVEL:
            return True
    return False


def _is_linked(ranks: Array, terms: Array, y: Array, block_size: int) -> bool:
    """Whether y goes with the inputs better than it does when rolled far along the rows.

    Rolling keeps the likeness of adjacent outputs, which many wrong orders keep too.
    """
    known = np.flatnonzero(~np.isnan(y))
    ranks, terms, y, blocks = ranks[known], terms[known], y[known], known // block_size
    least = _LINK[0] if len(y) < _SHORT else _LINK[1]
    far = np.random.default_rng(0).integers(len(y) // 8, len(y) - len(y) // 8, _OFFSETS)
    rolled = np.array([np.roll(y - y.mean(), offset) for offset in (0, *far)])
    basis = np.linalg.qr(terms - terms.mean(axis=0))[0] if terms.size else ranks

    def stands_out(own: float, *null: float) -> bool:
        return bool(own > np.mean(null) + least * np.std(null))

    if stands_out(*np.linalg.norm(rolled @ basis, axis=1)):
        return True
    nearest = KDTree(ranks).query(ranks, 2)[1]
    others = np.where(nearest[:, 0] == np.arange(len(y)), nearest[:, 1], nearest[:, 0])
    if stands_out(*np.sum(rolled * rolled[:, others], axis=1)):
        return True
    # Rows that share more inputs differ less, as they do when rolled by whole blocks. Each row is
    # compared with the one before it, and with the first of that one's block.
    later = np.tile(np.arange(1, len(y)), 2)
    earlier = np.r_[np.arange(len(y) - 1), np.searchsorted(blocks, blocks[:-1])]
    earlier, later = np.unique([earlier, later], axis=1)
    distances = _ranks(np.abs(ranks[later] - ranks[earlier]).sum(axis=1))
    changes = np.abs(rolled[:, later] - rolled[:, earlier])
    own, *null = changes @ distances
    is_best = own > np.max(null, where=far % block_size > 0, initial=0)
    return bool(is_best and own > least * changes[0].std() * np.linalg.norm(distances))


def _inspect(
    design: Design, outputs: Array, fewest_runs: int | None
) -> tuple[str | None, bool | None]:
    """For one output by block: what shows a wrong order, and whether it is linked to the inputs.

    A link is sought only if there are `fewest_runs`, and never if that is None.
    """
    size, stop = design.block_size, np.flatnonzero(np.isfinite(outputs).any(axis=1))[-1] + 1
    span = slice(max(0, stop - max(_MOST_ROWS // size, 2 * _FEWEST_BLOCKS)), stop)
    values = _ranks(np.where(np.isfinite(outputs), outputs, np.nan).ravel())
    y = values[span.start * size : stop * size]
    finite = y[np.isfinite(y)]
    n_unusual = len(finite) - np.unique(finite, return_counts=True)[1].max()
    if min(stop, n_unusual) < _FEWEST_BLOCKS:
        return None, None
    ranks = _ranks(design.blocks(span).reshape(len(y), -1))
    terms = _polynomials(ranks)
    if size > 1:
        for first in (span.start, (span.start + stop) // 2):
            rows = slice(first * size, stop * size)
            slip = _better_order(terms[(first - span.start) * size :], values, rows, size)
            if slip is not None:
                return f"They fit far better when {slip}", None
    if _follows_nearby_rows(terms, y, size):
        return "Many belong to rows nearby, as in the order in which parallel runs finish", None
    # The faintest links show within blocks, so those that have lost most of their rows cannot tell.
    can_tell = fewest_runs is not None and n_unusual >= fewest_runs and 2 * len(finite) > len(y)
    return None, _is_linked(ranks, terms, y, size) if can_tell else None


def _refuse(name: Any, sign: str) -> None:
    refuse(
        "misaligned",
        f"The outputs {name!r} do not match the rows of the design. {sign}. Join them by run id, "
        "or have the model write its inputs beside its outputs.",
        outputs=[name],
    )


def check_alignment(runs: Runs) -> None:
    if is_ignored("misaligned"):
        return
    spread = np.linspace(len(runs.names) - 1, 0, min(len(runs.names), _MOST_OUTPUTS)).astype(int)
    # Under dependence the rows of a block share few values, so a link takes more runs to show.
    fewest_runs: int | None = _SHORT if runs.inputs.linked_columns else _FEWEST_RUNS
    linked = {}
    for output in np.sort(spread):
        sign, is_linked = _inspect(runs.design, runs.by_block[..., output], fewest_runs)
        if sign is not None:
            _refuse(runs.names[output], sign)
        if is_linked is not None:
            linked[runs.names[output]] = is_linked
        if is_linked:  # One link is enough, so no other is sought.
            fewest_runs = None
    # Beside an output that has a link, one without is just noise.
    if linked and not any(linked.values()):
        _refuse(next(iter(linked)), "They show no link to the inputs: they are shuffled, or noise")


def _excesses(indices: dict[str, Array], independent: bool) -> dict[str, Array]:
    excesses = {}
    words = {"first_order": "first-order index", "total_order": "total index"}
    for name in [name for name in words if name in indices] or ["importances"]:
        excesses[f"The {words.get(name, 'effect')} of {{}} is below 0"] = -indices[name]
        excesses[f"The {words.get(name, 'effect')} of {{}} is above 1"] = indices[name] - 1
    if independent and "first_order" in indices:
        excess = indices["first_order"] - indices["total_order"]
        excesses["The first-order index of {} is above its total"] = excess
    return excesses


def check_ranges(
    estimates: Estimates, runs: Runs, resample: Callable[[], Estimates] | None
) -> None:
    """Name the estimate that is furthest from any true Sobol' index.

    With `resample`, refuse one that sampling error does not explain.
    """
    independent = not runs.inputs.linked_columns
    excesses = _excesses(dict(estimates.indices), independent)
    sizes = np.array(list(excesses.values()))
    if sizes.max() <= _FAR:
        return
    is_beyond = np.zeros(sizes.shape, dtype=bool)
    if resample is not None and runs.design.n_base >= _FEWEST_RESAMPLED:
        drawn = np.array(list(_excesses(dict(resample().indices), independent).values()))
        errors = np.ma.masked_invalid(drawn).std(axis=1).filled(np.inf)
        is_beyond = sizes > np.maximum(_FAR, _BEYOND_CHANCE * errors)
    worst = np.where(is_beyond, sizes, 0) if is_beyond.any() else sizes
    kind, output, column = np.unravel_index(worst.argmax(), worst.shape)
    label, name = runs.inputs.joint.labels[column], runs.names[output]
    subject = f"{label!r} for {name!r}" if len(runs.names) > 1 else repr(label)
    text = f"{list(excesses)[kind].format(subject)} by {worst.max():.2f}, as no true value is."
    if is_beyond.any():
        refuse(
            "misaligned",
            f"{text} Sampling error does not explain that. Check that each output stands by its "
            "own row, and that the distributions are those of the design.",
            columns=[label],
            outputs=[name],
        )
    else:
        message = f"{text} That is sampling error, which more base points would mend."
        note("few_rows", message, columns=[label], outputs=[name])
