"""Every term of the variance decomposition, from the pairs of rows in each block."""

from functools import cache
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from ..core import (
    SHARE,
    Array,
    Estimates,
    Index,
    Seed,
    aggregate,
    check_choice,
    single_threaded_blas,
)
from ..designs import DecompositionScheme, Inputs, MaskDesign, Scheme, as_bits, as_patterns
from ._analysis import Analysis, Study, Sums, mean_of, moments, noise_of, variance_of
from ._controlled import ControlledAnalysis, check_variance_reduction, polynomial_control
from ._docs import document
from ._subsets import moebius_terms, nonnegative_terms, subset_sums, totals_from_terms
from ._variance import VarianceMeasure

# A total's error is about proportional to it, down to this share of the variance.
# Chosen by simulation: study `constants`, in which it matters little up to 0.1.
_SMALL_TOTAL = 0.01


@cache
def ordered_sets(n_factors: int) -> Array:
    """The patterns of all non-empty sets: single factors first, then pairs, and so on."""
    bits = [1 << j for j in range(n_factors)]
    return np.array([sum(c) for size in range(n_factors) for c in combinations(bits, size + 1)])


def total_sums(y: Array, patterns: Array, n_factors: int) -> Array:
    """For each set, the tally of half the squared differences of the runs that differ in it."""
    first, second = np.triu_indices(len(patterns), 1)
    sets, tallied = patterns[first] ^ patterns[second], np.empty((2, 2**n_factors, y.shape[2]))
    for output, runs in enumerate(np.moveaxis(y, 2, 0)):
        present, values = (~np.isnan(runs)).astype(float), np.nan_to_num(runs)
        squares = (values**2).T @ present
        halved = (squares + squares.T) / 2 - values.T @ values
        for part, by_pair in enumerate((halved, present.T @ present)):
            tallied[part, :, output] = np.bincount(sets, by_pair[first, second], 2**n_factors)
    return tallied


def _indices(terms: Array, sets: Array, factor_of: Array) -> dict[str, Array]:
    """From each pattern's term, with one column an output. `sets` is `ordered_sets`."""
    n_factors = factor_of.max() + 1
    members, listed = as_bits(sets, n_factors).T, terms[sets]
    total = (members @ listed)[factor_of].T
    return {
        "importances": total,
        "first_order": listed[factor_of].T,
        "total_order": total,
        "shapley": ((members / members.sum(axis=0)) @ listed)[factor_of].T,
        "terms": listed.T,
        "closed_terms": subset_sums(terms)[sets].T,
    }


class _DecompositionAnalysis(ControlledAnalysis):
    _inflated = "totals"

    def __init__(self, study: Study[MaskDesign], method: str, variance_reduction: Any) -> None:
        super().__init__(study.outputs, study.inputs)
        self.method, self.sets = method, ordered_sets(self.n_factors)
        self.patterns = as_patterns(study.design.masks[:, study.inputs.leaders])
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
        for a, b in np.argwhere(np.triu(self.patterns ^ self.patterns[:, None] == 1 << factor)):
            largest = np.fmax.reduce(np.abs(y[:, a] - y[:, b]))
            moves |= ~(largest <= self.outputs.rounding)
        return moves

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        totals = total_sums(f, self.patterns, self.n_factors)
        if g is not None:
            totals[0] -= total_sums(g, self.patterns, self.n_factors)[0]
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
        terms[places] = fitted / fitted.sum() if fitted.any() else 0
        return terms

    @single_threaded_blas()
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
        variance = variance_of(sums, mean_of(sums["known"]).sum(axis=0))
        explained = np.maximum(1 - noise_of(sums) / variance, _SMALL_TOTAL)
        totals = (self.shares(sums) + self.misfit) / explained[:, None]
        counts = np.where(np.isnan(totals), 0, sums["totals"][1].T)
        terms = np.column_stack(list(map(self._terms, totals, counts, self.moving.T)))
        return _indices(terms * explained, self.sets, self.factor_of)

    def inflation(self, noise: Array) -> dict[str, Array]:
        """Noise passes for the interaction of all factors."""
        terms = np.zeros((2**self.n_factors, len(noise)))
        terms[-1] = noise
        return _indices(terms, self.sets, self.factor_of)


@document
class SobolDecomposition(VarianceMeasure):
    """All 2^k - 1 main effects and interactions of up to 16 independent factors.

    Every pair of a base point's rows measures the set of factors in which the two differ, so it
    costs about 2^(k/2 + 1) model runs, not 2^k: 4 for 3 factors, 27 for 8, 432 for 16.

    Parameters
    ----------
    {model_or_table}
    {model_parameters}
    method : {"nonnegative", "moebius"}, default="nonnegative"
        How the terms follow from the sets' totals: by non-negative least squares, or by exact
        inversion, whose noise doubles with each order of interaction.
    blocks : list of int or "greedy", optional
        One pattern for each row of a base point: its bit j says that factor j comes from the
        second sample. By default `covering_blocks`. A precomputed design shows its own.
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
        The number of patterns.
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

    _results: ClassVar = {
        **dict.fromkeys(["importances", "first_order", "total_order", "shapley"], SHARE),
        **dict.fromkeys(["terms", "closed_terms"], Index(("term",), (0.0, 1.0))),
    }

    def __init__(
        self,
        model: Any = "auto",
        *,
        distributions: Any = None,
        n_base: int = 1024,
        sampler: str = "sobol",
        vectorized: bool = True,
        batch_size: int | None = None,
        response_method: str = "auto",
        random_state: Seed = None,
        journal: Any = None,
        check_noise: bool = True,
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
        self.model = model
        self.distributions = distributions
        self.n_base = n_base
        self.sampler = sampler
        self.vectorized = vectorized
        self.batch_size = batch_size
        self.response_method = response_method
        self.random_state = random_state
        self.journal = journal
        self.check_noise = check_noise
        self.method = method
        self.blocks = blocks
        self.feature_groups = feature_groups
        self.variance_reduction = variance_reduction
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("method", self.method, ("nonnegative", "moebius"))
        check_variance_reduction(self.variance_reduction)

    def _scheme(self) -> Scheme:
        return DecompositionScheme(
            n_base=self.n_base,
            sampler=self.sampler,
            feature_groups=self.feature_groups,
            patterns=self.blocks,
        )

    def _analyse(self, study: Study[MaskDesign]) -> Analysis:
        return _DecompositionAnalysis(study, self.method, self.variance_reduction)

    def _of_sets(self, sets: Array, shares: Array, inputs: Inputs) -> dict[str, Array]:
        terms = np.zeros((2**inputs.n_factors, shares.shape[1]))
        np.add.at(terms, as_patterns(sets), shares)
        return _indices(terms, ordered_sets(inputs.n_factors), inputs.factor_of)

    def _finish(self, inputs: Inputs, estimates: Estimates) -> None:
        weights = self.output_weights(estimates.deviations)
        members = as_bits(ordered_sets(inputs.n_factors), inputs.n_factors)[:, inputs.factor_of]
        keys = [tuple(np.flatnonzero(row).tolist()) for row in members]

        def by_set(shares: Array) -> dict[tuple[int, ...], float]:
            return dict(zip(keys, shares.tolist(), strict=True))

        terms, closed = estimates.indices["terms"], estimates.indices["closed_terms"]
        self.indices_ = by_set(aggregate(terms, weights))
        self.closed_indices_ = by_set(aggregate(closed, weights))
        self.output_indices_ = list(map(by_set, terms))
        self.output_closed_indices_ = list(map(by_set, closed))
        if not self._is_exact:
            self.n_blocks_ = self._runs.design.block_size
