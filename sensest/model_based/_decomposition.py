"""Every term of the variance decomposition, from the pairs of rows in each block.

A set of factors is written as a pattern: the number whose bit j says that factor j is in it.
"""

from functools import cache, partial
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from ..core import (
    SHARE,
    Array,
    Estimates,
    Index,
    check_choice,
    has_options,
    single_threaded_blas,
)
from ..designs import DecompositionScheme, Inputs, MaskDesign, as_bits, as_patterns
from ..variance import (
    DesignStudy,
    Estimation,
    Question,
    Sums,
    VarianceSource,
    mean_of,
    moments,
    noise_of,
    variance_of,
)
from ._docs import document
from ._pick_freeze import PickFreezeAnalysis, check_variance_reduction, polynomial_control
from ._variance import VarianceMeasure

# A total's error is about proportional to it, down to this share of the variance.
# Chosen by simulation: study `constants`, in which it matters little up to 0.1.
_SMALL_TOTAL = 0.01
# No more terms than this are above 0 at once, which holds their Gram matrix to 34 MB. Only noise
# needs as many, in 12 factors or more.
_MOST_ACTIVE = 2048


def subset_sums(values: Array, sign: int = 1) -> Array:
    """For each set on the first axis, the sum over its subsets. `sign=-1` undoes it (Möbius)."""
    sums = np.array(values, dtype=np.float64, order="C")
    for bit in range(len(sums).bit_length() - 1):
        halves = sums.reshape(-1, 2, 2**bit, *sums.shape[1:])
        halves[:, 1] += sign * halves[:, 0]
    return sums


def totals_from_terms(terms: Array) -> Array:
    """Each set's total: the terms that touch it, which are all but those of its complement."""
    closed = subset_sums(terms)
    return closed[-1] - closed[::-1]


def moebius_terms(totals: Array) -> Array:
    """The terms that give exactly these totals."""
    return subset_sums(totals[-1] - totals[::-1], sign=-1)


def nonnegative_terms(totals: Array, weights: Array) -> Array:
    """The terms from 0 up whose totals are nearest to these, by weighted least squares.

    Few terms are above 0, so the problem is solved on a working set, which takes in the terms
    with the steepest gradient. Gradients and the Gram matrix both come from subset sums.
    """
    squares = weights**2
    apart = subset_sums(squares)[::-1]  # the weight of the sets that a term does not touch
    terms, active = np.zeros(len(totals)), np.zeros(0, dtype=int)
    target = totals_from_terms(squares * totals)
    best = np.inf
    while True:
        residuals = totals - totals_from_terms(terms)
        loss = squares @ residuals**2
        if loss > best * (1 - 1e-6):
            return terms
        best, descent = loss, totals_from_terms(squares * residuals)
        descent[active] = 0
        # Terms of nearly all factors look much alike, and would crowd out every other.
        descent[1:] /= np.sqrt(np.maximum(apart[1:], 1e-12 * apart[0]))
        steepest = np.argsort(-descent, kind="stable")[: max(128, len(active) // 2)]
        steepest = steepest[descent[steepest] > 0][: _MOST_ACTIVE - len(active)]
        if not len(steepest):
            return terms
        active = np.r_[active, steepest]
        gram = apart[0] - apart[active] - apart[active, None] + apart[active | active[:, None]]
        root = cholesky(gram + 1e-13 * apart[0] * np.eye(len(active)))
        right = solve_triangular(root, target[active], trans="T")
        terms[active] = nnls(root, right, maxiter=50 * len(active))[0]
        active = active[terms[active] > 0]


@cache
def ordered_sets(n_factors: int) -> Array:
    """The patterns of all non-empty sets: single factors first, then pairs, and so on."""
    bits = [1 << j for j in range(n_factors)]
    return np.array([sum(c) for size in range(n_factors) for c in combinations(bits, size + 1)])


def half_squared_differences(y: Array, patterns: Array, n_factors: int) -> Array:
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


class _DecompositionAnalysis(PickFreezeAnalysis):
    noisy_sum = "totals"

    def __init__(
        self, study: DesignStudy[MaskDesign], method: str, variance_reduction: Any
    ) -> None:
        super().__init__(study)
        self.method, self.sets = method, ordered_sets(self.n_factors)
        self.patterns = as_patterns(study.design.masks[:, study.inputs.leaders])
        self.moving = np.array([self._moves(j) for j in range(self.n_factors)])
        self.misfit: Array | float = 0.0
        if variance_reduction and study.is_representative:
            self.use(polynomial_control(study), variance_reduction)

    def _moves(self, factor: int) -> Array:
        """For each output, whether any two runs that differ in this factor alone differ."""
        y, moves = self.outputs.values, np.zeros(len(self.outputs.rounding), dtype=bool)
        for a, b in np.argwhere(np.triu(self.patterns ^ self.patterns[:, None] == 1 << factor)):
            largest = np.fmax.reduce(np.abs(y[:, a] - y[:, b]))
            moves |= ~(largest <= self.outputs.rounding)
        return moves

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        totals = half_squared_differences(f, self.patterns, self.n_factors)
        if g is not None:
            totals[0] -= half_squared_differences(g, self.patterns, self.n_factors)[0]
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
        sums = self.total_sums()
        estimates, observed = self.estimates_of(sums), self.shares(sums)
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

    def noise_inflation(self, noise: Array) -> dict[str, Array]:
        """Noise passes for the interaction of all factors."""
        terms = np.zeros((2**self.n_factors, len(noise)))
        terms[-1] = noise
        return _indices(terms, self.sets, self.factor_of)


def _indices_of_expansion(sets: Array, shares: Array, inputs: Inputs) -> dict[str, Array]:
    terms = np.zeros((2**inputs.n_factors, shares.shape[1]))
    np.add.at(terms, as_patterns(sets), shares)
    return _indices(terms, ordered_sets(inputs.n_factors), inputs.factor_of)


@document
@has_options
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
    n_blocks_ : int or None
        The number of patterns, if a design was run.
    {common_attributes}
    {model_attributes}

    See Also
    --------
    Sobol : First-order and total indices, from fewer runs and under dependence too.
    covering_blocks : The rows of one base point.

    Notes
    -----
    Half the mean squared difference of two runs that differ in the factors of a set is that set's
    total variance, which is the sum of all terms that share a factor with it. The terms follow
    from the totals of all sets by Möbius inversion.

    References
    ----------
    Sobol', I. M. (2001). Global sensitivity indices for nonlinear mathematical models and their
    Monte Carlo estimates. Mathematics and Computers in Simulation 55, 271-280.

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

    method: str = "nonnegative"
    blocks: Any = None

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("method", self.method, ("nonnegative", "moebius"))
        check_variance_reduction(self.variance_reduction)

    def _question(self) -> Question:
        scheme = DecompositionScheme(
            n_base=self.n_base,
            sampler=self.sampler,
            feature_groups=self.feature_groups,
            patterns=self.blocks,
        )
        analysis = partial(
            _DecompositionAnalysis, method=self.method, variance_reduction=self.variance_reduction
        )
        return Question(self._results, scheme, analysis, _indices_of_expansion)

    def _conclude(self, source: VarianceSource, answer: Estimation) -> None:
        super()._conclude(source, answer)
        inputs = source.inputs
        members = as_bits(ordered_sets(inputs.n_factors), inputs.n_factors)[:, inputs.factor_of]
        keys = [tuple(np.flatnonzero(row).tolist()) for row in members]

        def by_set(shares: Array) -> dict[tuple[int, ...], float]:
            return dict(zip(keys, shares.tolist(), strict=True))

        self.indices_ = by_set(self.terms_)
        self.closed_indices_ = by_set(self.closed_terms_)
        self.output_indices_ = list(map(by_set, self.output_terms_))
        self.output_closed_indices_ = list(map(by_set, self.output_closed_terms_))
        self.n_blocks_ = None if source.runs is None else source.runs.design.block_size
