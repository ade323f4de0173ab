"""Sobol' indices by pick and freeze, for independent and for dependent inputs (Most 2012)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..core import SHARE, Array, Index, Workers, check_flag, has_options
from ..designs import Design, Inputs, MaskDesign, SobolScheme
from ..variance import (
    DesignStudy,
    Question,
    Share,
    SubsetRegressions,
    Sums,
    mean_of,
    moments,
    tally,
    variance_of,
)
from ._docs import document
from ._pick_freeze import (
    PickFreezeAnalysis,
    check_variance_reduction,
    first_order_terms,
    polynomial_control,
    total_order_terms,
)
from ._variance import VarianceMeasure

_BY_FACTOR = (
    "importances",
    "first_order",
    "total_order",
    "first_order_uncorrelated",
    "total_order_correlated",
)


def second_order_sums(A: Array, AB: Array, BA: Array, B: Array) -> Array:
    """The tally of (AB_i - A)(BA_j - B), whose mean is the interaction variance of i and j."""
    left, right = (AB - A).transpose(2, 1, 0), (BA - B).transpose(2, 0, 1)
    present = (~np.isnan(left)).astype(float) @ ~np.isnan(right)
    tallied = np.stack([np.nan_to_num(left) @ np.nan_to_num(right), present])
    return np.moveaxis(tallied + tallied.swapaxes(2, 3), 1, -1)


class _SobolAnalysis(PickFreezeAnalysis):
    """`rows` has each factor's AB row; under dependence, its correlated and uncorrelated rows."""

    noisy_sum = "total"

    def __init__(self, study: DesignStudy[Design], variance_reduction: Any) -> None:
        super().__init__(study)
        design = study.design
        self.rows, self.second_order = np.arange(1, design.block_size - 1), False
        if isinstance(design, MaskDesign):
            self.rows = design.masks[:, study.inputs.leaders].argmax(axis=0)
            self.second_order = design.block_size > self.n_factors + 2
        self.smallest_batch = 256 if self.second_order or variance_reduction else 8
        # A second-order design read from B's end is a second first-order design.
        self.mirrored = self.second_order and bool(variance_reduction)
        if variance_reduction and study.is_representative and isinstance(design, MaskDesign):
            self.use(polynomial_control(study, self.factor_of), variance_reduction)

    def _terms(self, y: Array, apart: Array) -> tuple[Array, Array]:
        """The terms of the first-order and of the total variances.

        The part of f(B) that is due to the other factors alone has mean 0 in a first-order term,
        and is most of a weak factor's error. What the control variate knows of it, `apart`, is
        subtracted.
        """
        A, AB, B = y[:, :1], y[:, self.rows], y[:, -1:]
        first, total = first_order_terms(A, AB, B - apart[:, 1]), total_order_terms(A, AB)
        if self.mirrored:
            BA = y[:, self.rows + self.n_factors]
            first = np.concatenate([first, first_order_terms(B, BA, A - apart[:, 0])])
            total = np.concatenate([total, total_order_terms(B, BA)])
        return first, total

    def _pairs(self, y: Array) -> Array:
        AB, BA = y[:, self.rows], y[:, self.rows + self.n_factors]
        return second_order_sums(y[:, :1], AB, BA, y[:, -1:])

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        known = None if self._control is None else self._control.apart
        apart = np.zeros((1, 2, 1, 1)) if known is None else known[points]
        first, total = self._terms(f, apart)
        sums = {"moves": tally(total)}
        if self.second_order:
            sums["second"] = self._pairs(f)
        if g is None:
            return sums | moments(f[:, [0, -1]]) | {"first": tally(first), "total": sums["moves"]}
        first_of_g, total_of_g = self._terms(g, apart)
        if self.second_order:
            sums["second"][0] -= self._pairs(g)[0]
        sums |= {"first": tally(first - first_of_g), "total": tally(total - total_of_g)}
        return sums | moments(f[:, [0, -1]], g[:, [0, -1]])

    def indices(self, sums: Sums) -> dict[str, Array]:
        first, total, known = (mean_of(sums[name]) for name in ("first", "total", "known"))
        orders = self.involved.sum(axis=0)
        if len(known):
            first += (self.involved & (orders == 1)) @ known
            total += self.involved @ known
        variance = variance_of(sums, known.sum(axis=0))
        inert = mean_of(sums["moves"]) <= self.outputs.rounding**2
        first, total = (
            np.where(inert, 0, part / variance) for part in (first, np.maximum(total, 0))
        )
        correlated, uncorrelated = slice(self.n_factors), slice(-self.n_factors, None)
        by_factor = {
            "importances": np.maximum(total[correlated], total[uncorrelated]),
            "first_order": first[correlated],
            "total_order": total[uncorrelated],
            "first_order_uncorrelated": first[uncorrelated],
            "total_order_correlated": total[correlated],
        }
        indices = {name: self.by_column(values) for name, values in by_factor.items()}
        if self.second_order:
            pairs = (self.involved & (orders == 2)).astype(float)
            second = mean_of(sums["second"]) + np.einsum("it,jt,to->ijo", pairs, pairs, known)
            void = inert | inert[:, None] | np.eye(self.n_factors, dtype=bool)[..., None]
            second = np.where(void, 0, second / variance)[np.ix_(self.factor_of, self.factor_of)]
            indices["second_order"] = np.moveaxis(second, 2, 0)
        return indices

    def noise_inflation(self, noise: Array) -> dict[str, Array]:
        totals = [name for name in _BY_FACTOR if not name.startswith("first_order")]
        return dict.fromkeys(totals, self.in_every_column(noise))


def _indices_of_expansion(
    sets: Array, shares: Array, inputs: Inputs, second_order: bool
) -> dict[str, Array]:
    """A factor's own term is its first-order index, and all terms that hold it are its total."""
    sizes, columns = sets.sum(axis=1, keepdims=True), inputs.factor_of
    first, total = (shares.T @ part[:, columns] for part in (sets & (sizes == 1), sets))
    indices = {name: first if "first" in name else total for name in _BY_FACTOR}
    if second_order:
        is_pair, k = sizes[:, 0] == 2, inputs.n_factors
        one, other = np.nonzero(sets[is_pair])[1].reshape(-1, 2).T
        pairs = np.zeros((k * k, shares.shape[1]))
        np.add.at(pairs, np.r_[one * k + other, other * k + one], np.tile(shares[is_pair], (2, 1)))
        indices["second_order"] = pairs.T[:, k * columns[:, None] + columns]
    return indices


def _indices_of_regressions(
    regressions: SubsetRegressions, factors: Sequence[list[int]], workers: Workers | None
) -> dict[str, Share]:
    """With no copula, a factor's uncorrelated part is what it adds to an additive regression."""
    first, total = regressions.closed(factors, workers), regressions.total(factors, workers)
    uncorrelated = regressions.total(factors, workers, additive=True)
    uncorrelated = uncorrelated.where(uncorrelated.value < total.value, total)
    # The interactions are the difference of the total and the uncorrelated main effect.
    correlated_total = Share(
        (first.value + total.value - uncorrelated.value).clip(0, 1),
        first.influences + total.influences - uncorrelated.influences,
        margin=np.maximum(first.margin, total.margin),
    )
    return {
        "importances": total.where(total.value > correlated_total.value, correlated_total),
        "first_order": first,
        "total_order": total,
        "first_order_uncorrelated": uncorrelated,
        "total_order_correlated": correlated_total,
    }


@document
@has_options
class Sobol(VarianceMeasure):
    """The shares of the output's variance that each input explains, alone and in all.

    With k factors, a base point costs k + 2 model runs, or 2k + 2 with dependent inputs or
    `second_order`. Under independence the correlated and uncorrelated indices are equal.

    Parameters
    ----------
    {model_or_table}
    {model_parameters}
    second_order : bool, default=False
        Also estimate the interaction of every pair. Needs independent factors. A precomputed
        design that has the rows for it gives them either way.
    {feature_groups}
    {variance_reduction}
    {common_parameters}

    Attributes
    ----------
    first_order_ : ndarray of shape (n_features,)
        The share explained by knowing the input, with all that it tells about the others.
    total_order_ : ndarray of shape (n_features,)
        The share left when all other inputs are known.
    first_order_uncorrelated_ : ndarray of shape (n_features,)
        The share explained by the part of the input that the others do not determine.
    total_order_correlated_ : ndarray of shape (n_features,)
        The total effect of the input with all that it tells about the others. `importances_`
        is the larger of the two totals, since an input can be fixed only if both are small.
    second_order_ : ndarray of shape (n_features, n_features)
        Each pair's interaction. Symmetric, and 0 on the diagonal and within a group.
    {common_attributes}
    {model_attributes}

    See Also
    --------
    ShapleyEffects : Shares that sum to 1.
    SobolDecomposition : Every interaction, of any order.
    CorrelationRatio : First-order indices with no model or surrogate.
    fixing_curve : The cost of fixing sets of inputs.

    Notes
    -----
    The first-order index is ``Var E[y | x_i] / Var y``, and the total index is
    ``E Var[y | all inputs but x_i] / Var y``. On a design they are estimated by the formulas of
    Saltelli et al. (2010) and Jansen (1999). For correlated inputs, Most (2012) splits each into a
    correlated and an uncorrelated index.

    References
    ----------
    Sobol', I. M. (2001). Global sensitivity indices for nonlinear mathematical models and their
    Monte Carlo estimates. Mathematics and Computers in Simulation 55, 271-280.

    Jansen, M. J. W. (1999). Analysis of variance designs for model output. Computer Physics
    Communications 117, 35-43.

    Saltelli, A., et al. (2010). Variance based sensitivity analysis of model output. Computer
    Physics Communications 181, 259-270.

    Most, T. (2012). Variance-based sensitivity analysis in the presence of correlated input
    variables. 5th International Conference on Reliable Engineering Computing.

    Examples
    --------
    >>> from sensest import Sobol
    >>> from sensest.datasets import ishigami
    >>> problem = ishigami()
    >>> sobol = Sobol(problem.function, distributions=problem.marginals, random_state=0).fit()
    >>> sobol.total_order_.round(2)
    array([0.56, 0.44, 0.24, 0.  ])
    """

    _results: ClassVar = {
        **dict.fromkeys(_BY_FACTOR, SHARE),
        "second_order": Index(("column", "column"), (0.0, 1.0)),
    }

    second_order: bool = False

    def _check_options(self) -> None:
        super()._check_options()
        check_flag("second_order", self.second_order)
        check_variance_reduction(self.variance_reduction)

    def _question(self) -> Question:
        scheme = SobolScheme(
            n_base=self.n_base,
            sampler=self.sampler,
            feature_groups=self.feature_groups,
            second_order=bool(self.second_order),
        )
        return Question(
            self._results,
            scheme,
            of_runs=partial(_SobolAnalysis, variance_reduction=self.variance_reduction),
            of_expansion=partial(_indices_of_expansion, second_order=self.second_order),
            of_regressions=_indices_of_regressions,
            workers=Workers(self.n_jobs, self.verbose, "Regressions"),
        )

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if self._source.is_dependent:
            notes.append(
                "The inputs are dependent, so the importance is the larger of two totals: "
                "total_order, which no other input can replace, and total_order_correlated, which "
                "includes all that an input tells about the others."
            )
        return notes
