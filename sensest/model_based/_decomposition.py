"""Every term of the variance decomposition, from the pairs of a few blocks."""

from functools import partial
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from ..core import Array, Estimates, Seed, aggregate, check_choice
from ..designs import (
    Design,
    Inputs,
    MaskDesign,
    Mismatch,
    check_factor_count,
    missing_patterns,
    read_any,
    read_blocks,
    read_masks,
    two_level_length,
)
from ._analysis import Analysis, Study, Sums, mean_of, moments, variance_of
from ._base import Draw, ModelMeasure
from ._controlled import ControlledAnalysis, check_variance_reduction, polynomial_control
from ._docs import document
from ._subsets import moebius_terms, nonnegative_terms, subset_sums, totals_from_terms

# A total's error is about proportional to it, down to this share of the variance.
_SMALL_TOTAL = 0.01


def as_bits(patterns: Array, n_factors: int) -> Array:
    return (patterns[:, None] >> np.arange(n_factors) & 1).astype(bool)


def as_patterns(bits: Array) -> Array:
    return bits @ (1 << np.arange(bits.shape[1]))


def ordered_sets(n_factors: int) -> Array:
    """The patterns of all non-empty sets: single factors first, then pairs, and so on."""
    bits = [1 << j for j in range(n_factors)]
    return np.array([sum(c) for size in range(n_factors) for c in combinations(bits, size + 1)])


def total_sums(y: Array, blocks: Array, n_factors: int) -> Array:
    """For each set, the tally of half the squared differences of the runs that differ in it."""
    first, second = np.triu_indices(len(blocks), 1)
    patterns, tallied = blocks[first] ^ blocks[second], np.empty((2, 2**n_factors, y.shape[2]))
    for output, runs in enumerate(np.moveaxis(y, 2, 0)):
        present, values = (~np.isnan(runs)).astype(float), np.nan_to_num(runs)
        squares = (values**2).T @ present
        halved = (squares + squares.T) / 2 - values.T @ values
        for part, by_pair in enumerate((halved, present.T @ present)):
            tallied[part, :, output] = np.bincount(patterns, by_pair[first, second], 2**n_factors)
    return tallied


class _DecompositionAnalysis(ControlledAnalysis):
    def __init__(self, study: Study, method: str, variance_reduction: Any) -> None:
        super().__init__(study.outputs, study.inputs)
        assert isinstance(study.design, MaskDesign)
        self.method, self.sets = method, ordered_sets(self.n_factors)
        self.blocks = as_patterns(study.design.masks[:, study.inputs.leaders])
        self.moving = np.array([self._moves(j) for j in range(self.n_factors)])
        self.misfit: Array | float = 0.0
        if variance_reduction and study.representative:
            self.use(
                polynomial_control(study.inputs.joint, study.design, study.outputs),
                variance_reduction,
            )

    def _moves(self, factor: int) -> Array:
        """For each output, whether any two runs that differ in this factor alone differ."""
        y, moves = self.outputs.values, np.zeros(len(self.outputs.rounding), dtype=bool)
        for a, b in np.argwhere(np.triu(self.blocks ^ self.blocks[:, None] == 1 << factor)):
            largest = np.fmax.reduce(np.abs(y[:, a] - y[:, b]))
            moves |= ~(largest <= self.outputs.rounding)
        return moves

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        totals = total_sums(f, self.blocks, self.n_factors)
        if g is not None:
            totals[0] -= total_sums(g, self.blocks, self.n_factors)[0]
        return moments(f, g) | {"totals": totals}

    def shares(self, sums: Sums) -> Array:
        """Each set's total index."""
        totals = mean_of(sums["totals"])
        known = np.zeros(totals.shape)
        np.add.at(known, as_patterns(self.involved.T), mean_of(sums["known"]))
        return ((totals + totals_from_terms(known)) / variance_of(sums, known.sum(axis=0))).T

    def _terms(self, totals: Array, counts: Array, moving: Array) -> Array:
        """One output's terms. The sets that differ only in inert factors share one total."""
        terms, n_moving = np.zeros(len(totals)), int(moving.sum())
        if not n_moving:
            return terms
        reduced = as_patterns(as_bits(np.arange(len(totals)), self.n_factors)[:, moving])
        pooled_counts = np.bincount(reduced, counts)
        pooled = np.bincount(reduced, np.nan_to_num(totals) * counts) / np.maximum(pooled_counts, 1)
        pooled[0], pooled[-1], pooled_counts[[0, -1]] = 0, 1, pooled_counts.max()
        if not pooled_counts.all():
            return terms + np.nan
        if self.method == "moebius":
            fitted = moebius_terms(pooled)
        else:
            weights = np.sqrt(pooled_counts) / (np.maximum(pooled, 0) + _SMALL_TOTAL)
            fitted = nonnegative_terms(pooled, weights)
        places = as_bits(np.arange(2**n_moving), n_moving) @ (1 << np.flatnonzero(moving))
        terms[places] = fitted / fitted.sum()
        return terms

    def estimate(self) -> Estimates:
        """Also centres later resamples on the fitted totals.

        Around the observed ones, a term that noise has pushed to 0 would stay there in every
        resample, and seem certain.
        """
        sums = self._total()
        estimates, observed = self._estimates(sums), self.shares(sums)
        terms = np.zeros(observed.shape[::-1])
        terms[self.sets] = estimates.indices["terms"].T
        self.misfit = totals_from_terms(terms).T - observed
        return estimates

    def indices(self, sums: Sums) -> dict[str, Array]:
        totals = self.shares(sums) + self.misfit
        counts = np.where(np.isnan(totals), 0, sums["totals"][1].T)
        terms = np.column_stack(list(map(self._terms, totals, counts, self.moving.T)))
        members = as_bits(self.sets, self.n_factors).T
        listed = terms[self.sets]
        total = self.by_column(members @ listed)
        return {
            "importances": total,
            "first_order": self.by_column(listed[: self.n_factors]),
            "total_order": total,
            "shapley": self.by_column((members / members.sum(axis=0)) @ listed),
            "terms": listed.T,
            "closed_terms": subset_sums(terms)[self.sets].T,
        }


def _observed_patterns(seen: Array) -> Array:
    """Take the patterns as they are seen, if they are enough for the factors that change."""
    changing = seen[:, seen.any(axis=0)]
    if len(missing_patterns(as_patterns(changing), changing.shape[1])) or len(seen) < 2:
        raise Mismatch(f"no two rows of a block of {len(seen)} differ in some sets of factors")
    return seen


@document
class SobolDecomposition(ModelMeasure):
    """All 2^k - 1 main effects and interactions of up to 16 independent factors.

    Every pair of blocks measures the set of factors in which the two differ, so a base point
    costs about 2^(k/2 + 1) model runs, not 2^k: 4 for 3 factors, 27 for 8, 432 for 16.

    Parameters
    ----------
    {model_parameters}
    method : {"nonnegative", "moebius"}, default="nonnegative"
        How the terms follow from the sets' totals: by non-negative least squares, or by exact
        inversion, whose noise doubles with each order of interaction.
    blocks : list of int or "greedy", optional
        Bit j of a block says that factor j comes from the second sample. By default
        `covering_blocks`. A precomputed design's blocks are read from its rows.
    {feature_groups}
    {variance_reduction}
    {common_parameters}

    Attributes
    ----------
    indices_ : dict
        Each term's share of the variance, by tuple of column numbers. They sum to 1. A group
        appears with all its columns. `output_indices_` is a list with one dict an output.
    closed_indices_ : dict
        The share of each set together with all its subsets.
    terms_, closed_terms_ : ndarray of shape (n_terms,)
        The values of those dicts in order, which is how `Bootstrap` gives their intervals.
    first_order_, total_order_, shapley_ : ndarray of shape (n_features,)
        `importances_` is the total order.
    n_blocks_ : int
    {common_attributes}
    {model_attributes}

    Examples
    --------
    >>> from sensest import SobolDecomposition
    >>> from sensest.datasets import ishigami
    >>> problem = ishigami()
    >>> study = SobolDecomposition(problem.function, distributions=problem.marginals)
    >>> study = study.set_params(random_state=0).fit()
    >>> {term: round(share, 2) for term, share in study.indices_.items() if share > 0.01}
    {(0,): 0.31, (1,): 0.44, (0, 2): 0.24}
    """

    _variance_based = _independent_pairs = True
    _limits: ClassVar = dict.fromkeys(
        ["importances", "first_order", "total_order", "shapley", "terms", "closed_terms"],
        (0.0, 1.0),
    )

    method: str
    blocks: Any
    variance_reduction: bool | str

    def __init__(
        self,
        model: Any,
        *,
        distributions: Any = None,
        n_base: int = 1024,
        sampler: str = "sobol",
        vectorized: bool = True,
        batch_size: int | None = None,
        response_method: str = "auto",
        random_state: Seed = None,
        method: str = "nonnegative",
        blocks: Any = None,
        feature_groups: Any = None,
        variance_reduction: bool | str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._set_options(locals())

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("method", self.method, ("nonnegative", "moebius"))
        check_variance_reduction(self.variance_reduction)

    def _needs_independence(self) -> str:
        return "SobolDecomposition"

    def _prepare(self, inputs: Inputs) -> Inputs:
        check_factor_count(inputs.n_factors)
        return inputs

    def _patterns(self, inputs: Inputs) -> Array:
        """One row a block. The first is A, since swapping a column of A and B changes nothing."""
        blocks = read_blocks(self.blocks, inputs.n_factors)
        return as_bits(blocks ^ blocks[0], inputs.n_factors)

    def _block_size(self, inputs: Inputs) -> int:
        return len(self._patterns(inputs))

    def _build_design(self, inputs: Inputs, draw: Draw) -> Design:
        masks = self._patterns(inputs)[:, inputs.factor_of]
        return MaskDesign(*inputs.sample_pair(draw(2 * len(inputs.joint))), masks)

    def _read_design(self, inputs: Inputs, X: Array) -> Design:
        expected, read = self._patterns(inputs), partial(read_masks, factor_of=inputs.factor_of)
        layouts = [
            (len(expected), partial(read, complete=lambda _: expected)),
            (two_level_length(X, 2**inputs.n_factors), partial(read, complete=_observed_patterns)),
        ]
        return read_any(X, "SobolDecomposition", layouts)

    def _analyse(self, study: Study) -> Analysis:
        return _DecompositionAnalysis(study, self.method, self.variance_reduction)

    def _finish(self, study: Study, estimates: Estimates) -> None:
        inputs, weights = study.inputs, self.output_weights(estimates.deviations)
        members = as_bits(ordered_sets(inputs.n_factors), inputs.n_factors)[:, inputs.factor_of]
        keys = [tuple(np.flatnonzero(row).tolist()) for row in members]

        def by_set(shares: Array) -> dict[tuple[int, ...], float]:
            return dict(zip(keys, shares.tolist(), strict=True))

        terms, closed = estimates.indices["terms"], estimates.indices["closed_terms"]
        self.indices_ = by_set(aggregate(terms, weights))
        self.closed_indices_ = by_set(aggregate(closed, weights))
        self.output_indices_ = list(map(by_set, terms))
        self.output_closed_indices_ = list(map(by_set, closed))
        self.n_blocks_ = study.design.block_size

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        return {n: self._value(n, output) for n in ("first_order", "total_order", "shapley")}
