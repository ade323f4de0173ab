"""Which inputs can be fixed together, and at what cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from ..core import (
    SAMPLE_CODES,
    Array,
    Estimates,
    Resamples,
    Stored,
    Summary,
    aggregate,
    also_ignoring,
    bad_option,
    check_between,
    check_flag,
    collect_warnings,
    is_number,
    output_number,
    unwrap,
)
from ..model_based import Sobol
from ..surrogates import Chaos
from ..variance import Share
from ._nested import NestedTotals
from ._permutation_sobol import PermutationSobol
from ._unexplained import pure_error, unexplained_shares

# They give a standard error to within 5%.
_RESAMPLES = 200
# A judgement about time: so many of a design's runs are enough to learn a surrogate from.
_MOST_RUNS = 8192
# A judgement: a surrogate of a design's runs that misses more would add little to the sums.
_GOOD_SURROGATE = 0.99
# A judgement: a set that costs this much more than its members' totals has lost a stand-in.
_JUMP = 0.002
# A limit on the work: more shuffles of a set would hardly lower the error that the rows leave.
_SHUFFLES = 2
_STAND_INS = (
    "Where inputs depend on each other, the errors hold if one that is dropped is set from those "
    "that are kept. A constant can cost more."
)
_SUMS = (
    "The errors are sums of total indices, an upper bound for independent inputs, since no "
    "surrogate explains these runs well."
)


@dataclass(frozen=True, repr=False)
class FixingCurve(Stored):
    """The cost of fixing ever more inputs, from `fixing_curve`.

    Attributes
    ----------
    features : ndarray of str
        The inputs, or feature groups, in the order in which to fix them.
    error : ndarray
        `error[m]` is the total index of the first m + 1 together: the share of the variance that
        is lost by fixing them. The mean squared error at a typical fixed value is twice that.
    high : ndarray
        Its upper confidence limit.
    source : {"polynomial", "model", "regressions", "surrogate", "sum of totals"}
        Where the errors come from. The last is only an upper bound.
    notes : list of str
    unexplained : float
        The share of y's variance that a model which was trained here misses on held-out rows.

    Examples
    --------
    >>> from sensest import Sobol, datasets, fixing_curve
    >>> X, y = datasets.ishigami().sample(200, random_state=0)
    >>> curve = fixing_curve(Sobol().fit(X, y))
    >>> curve.source, curve.fixable(0.01)
    ('polynomial', ['x3'])
    """

    features: Array
    error: Array
    high: Array
    source: str
    notes: Sequence[str] = ()
    unexplained: float = 0.0

    def fixable(self, tolerance: float = 0.01) -> list[str]:
        """The longest start of `features` whose `high` is within the tolerance.

        Parameters
        ----------
        tolerance : float, default=0.01
            A share of the output's variance.

        Returns
        -------
        list of str
        """
        if not (is_number(tolerance) and 0 <= tolerance <= 1):
            raise bad_option("tolerance", tolerance, "a share of the variance, from 0 to 1")
        return list(self.features[np.logical_and.accumulate(self.high <= tolerance)])

    def summary(self) -> Summary:
        """One row for each further input that is fixed."""
        table = Summary(feature=self.features, error=self.error, high=self.high)
        table.notes = self.notes
        return table

    def __repr__(self) -> str:
        return repr(self.summary())


def rising_curve(features: Array, error: Array, high: Array, source: str) -> FixingCurve:
    """A larger set never costs less."""
    error = np.maximum.accumulate(error.clip(0, 1))
    return FixingCurve(features, error, np.maximum.accumulate(high.clip(error, 1)), source, [])


def upper_limit(estimate: Array, replicates: Array, level: float) -> Array:
    """As `Bootstrap` would give it. Where the replicates say nothing, neither does this."""
    known = np.ma.masked_invalid(replicates)
    factor = stats.t.ppf((1 + level) / 2, 15)  # the fewest folds or refits there are
    high = estimate + factor * known.std(axis=0) + np.maximum(estimate - known.mean(axis=0), 0)
    return np.where(known.count(axis=0) > len(replicates) / 2, high.filled(1), 1)


def with_unexplained(
    curve: FixingCurve, measure: Sobol | PermutationSobol, weights: Array, noisy: bool
) -> FixingCurve:
    """Raise the limits by what a trained model leaves, which may lie with the inputs to fix."""
    notes = [*curve.notes, *measure._left_out_of_intervals()]
    unexplained = unexplained_shares(measure)
    if unexplained is None:
        unexplained = np.zeros(len(weights))
    doubtful = np.zeros(len(weights))
    if unexplained.any() and not noisy:
        noise = pure_error(measure)
        doubtful = (unexplained - noise).clip(min=0) / (1 - noise).clip(min=1e-9)
    allowance = float(weights @ np.maximum(doubtful, measure._missed_shares()).clip(max=1))
    if allowance > _JUMP:
        notes.append(f"The limits allow for {allowance:.1%} of the variance that is unexplained.")
    if weights @ doubtful > _JUMP:
        notes.append("If what is unexplained is known to be noise, pass noisy=True.")
    high = np.minimum(curve.high + allowance, 1)
    return replace(curve, high=high, notes=notes, unexplained=float(weights @ unexplained))


@dataclass(frozen=True)
class _Reading:
    """Turns a measure's numbers into one value a factor, for one output or for all."""

    sobol: Sobol
    output: int | None
    level: float

    def weights(self, deviations: Array) -> Array:
        if self.output is None:
            return self.sobol.output_weights(deviations)
        return np.eye(deviations.shape[-1])[self.output] + 0 * deviations

    def of(self, estimates: Estimates, name: str) -> Array:
        overall = aggregate(estimates.indices[name], self.weights(estimates.deviations))
        return overall[..., self.sobol._inputs.leaders]

    def with_replicates(
        self, measure: Sobol, name: str, refits: bool = True
    ) -> tuple[Array, Array]:
        """The estimates, and their replicates."""
        plan = replace(plan := measure.resampling_plan(), refits=plan.refits and refits)
        resamples = Resamples(plan, np.arange(_RESAMPLES))
        replicates = measure.replicate(None, None, resamples, n_jobs=measure.n_jobs)
        return self.of(measure.estimates_, name), self.of(replicates, name)

    def curve(self, order: Array, error: Array, high: Array, source: str) -> FixingCurve:
        names = np.array(list(self.sobol._inputs.factors), dtype=object)
        return rising_curve(names[order], error, high, source)

    def order(self, measure: Sobol) -> Array:
        """From a polynomial, always the factor that adds least. Else by their own totals."""
        totals = self.of(measure.estimates_, "total_order")
        if not measure._is_exact:
            return np.argsort(totals, kind="stable")
        variances = cast(Chaos, measure._surrogate.fitted).estimate
        sets = measure._factor_sets(variances)
        left = variances.shares[0] @ self.weights(variances.deviations[0])
        order: list[int] = []
        for _ in totals:
            costs = left @ sets
            costs[order] = np.inf
            order.append(int(costs.argmin()))
            left = left * ~sets[:, order[-1]]
        return np.array(order)

    def nested(self, measure: Sobol, refits: bool = True) -> tuple[Array, Array, Array]:
        order = self.order(measure)
        with collect_warnings():  # the measure's own fit has said it all
            nested = NestedTotals.of(measure, order.tolist())
            error, replicates = self.with_replicates(nested, "importances", refits)
        return order, error[order], upper_limit(error, replicates, self.level)[order]

    def sums(self, order: Array) -> tuple[Array, Array]:
        totals, replicates = self.with_replicates(self.sobol, "total_order")
        error = totals[order].cumsum()
        high = upper_limit(error, replicates[:, order].cumsum(axis=1), self.level)
        inputs = self.sobol._inputs
        for columns in inputs.linked_columns:  # inputs that stand in for each other have no total
            linked = np.isin(order, inputs.factor_of[columns]).cumsum() > 1
            high[linked] = 1
        return error, high


def _surrogate_of_runs(sobol: Sobol) -> Sobol | None:
    """None if no surrogate can be trained on them."""
    runs = sobol._runs
    blocks = slice(max(_MOST_RUNS // runs.design.block_size, 32))
    rows = runs.design.blocks(blocks)
    Y = runs.by_block[blocks].reshape(-1, len(runs.names))
    surrogate = Sobol(
        distributions=replace(runs.inputs.joint, names=None),
        feature_groups=dict(runs.inputs.factors),
        nan_policy="omit",
        random_state=0,
    )
    X = runs.inputs.joint.decode(rows.reshape(len(Y), -1))
    groups = np.arange(len(rows)).repeat(runs.design.block_size)
    try:
        # The runs were drawn from this very law, and in blocks that the groups name.
        with collect_warnings(), also_ignoring({*SAMPLE_CODES, "coverage"}):
            return surrogate.fit(X, np.where(np.isfinite(Y), Y, np.nan), groups=groups)
    except ValueError:
        return None


def _from_stored_runs(reading: _Reading, surrogate: Sobol | None) -> FixingCurve:
    weights = reading.weights((sobol := reading.sobol).estimates_.deviations)
    if surrogate is None or (score := weights @ surrogate.output_model_score_) < _GOOD_SURROGATE:
        order = reading.order(sobol)
        return replace(reading.curve(order, *reading.sums(order), "sum of totals"), notes=[_SUMS])
    order, error, high = reading.nested(surrogate, refits=False)
    # The root of a total index is a norm, so what the surrogate misses adds at most its own root.
    high = (np.sqrt(high.clip(min=0)) + np.sqrt(2 * max(1 - score, 0))) ** 2
    high = np.minimum(high, reading.sums(order)[1])
    return reading.curve(order, np.minimum(error, high), high, "surrogate")


def _joint_total(
    measure: Sobol | PermutationSobol, columns: list[int], weights: Array, level: float
) -> Array:
    """The total index of these columns and its upper limit, for each row of `weights`."""

    def with_limit(share: Share) -> Array:
        spread = np.linalg.norm(share.influences @ weights.T, axis=0)
        high = weights @ (share.value + share.margin) + stats.norm.ppf((1 + level) / 2) * spread
        return np.array([weights @ share.value, high])

    regressions = measure._regressions
    assert regressions is not None
    if not isinstance(measure, PermutationSobol):
        return with_limit(regressions.total([columns])[0])
    reliances = measure.output_reliance_
    if not reliances[:, columns].any():
        return np.zeros((2, len(weights)))
    # A shuffle moves the output no less than fixing does, and as much for independent columns.
    shuffles = replace(measure._swapper, n_repeats=_SHUFFLES).reliance(columns)
    if not shuffles.failed and measure._swapper._is_independent(columns):
        return with_limit(shuffles)
    found = with_limit(regressions.total([columns])[0])
    # What the regressions miss of the predictions may lie with a column that the model reads,
    # unless the columns that are kept determine it.
    replaced = {j for own in regressions.determined if not set(own) <= set(columns) for j in own}
    read = reliances[:, sorted(set(columns) - replaced)].sum(axis=1)
    found[1] += weights @ np.minimum(1 - regressions.explained, read)
    return found if shuffles.failed else np.minimum(found, with_limit(shuffles))


def fixing_on_real_rows(
    measure: Sobol | PermutationSobol, weights: Array, level: float, noisy: bool = False
) -> list[FixingCurve]:
    """One curve for each row of `weights` over the outputs, all in one order.

    Of two inputs that stand in for each other, the second is put off until the others were tried.
    """
    factors: Mapping[str, list[int]]
    if isinstance(measure, PermutationSobol):
        factors, source = measure._factors, "model"
        ties = measure.output_reliance_
        totals = np.minimum(measure.output_total_order_, ties)
    else:
        factors, source = measure._inputs.factors, "regressions"
        ties, totals = measure.output_first_order_, measure.output_total_order_
    names, members = np.array(list(factors), dtype=object), list(factors.values())
    leaders = [columns[0] for columns in members]
    own, ties = ((weights @ values[:, leaders]).max(axis=0) for values in (totals, ties))
    waiting = np.lexsort((ties, own)).tolist()
    order: list[int] = []
    found, put_off, lost = [], set(), 0.0
    while waiting:
        factor = waiting.pop(0)
        columns = [j for fixed in (*order, factor) for j in members[fixed]]
        error, high = _joint_total(measure, columns, weights, level)
        if factor not in put_off and waiting and error.max() > lost + 2 * own[factor] + _JUMP:
            put_off.add(factor)
            waiting.append(factor)
            continue
        order.append(factor)
        found.append([error, high])
        lost = error.max()
    curves = [
        rising_curve(names[order], error, high, source) for error, high in np.transpose(found)
    ]
    return [
        with_unexplained(replace(curve, notes=[_STAND_INS]), measure, row, noisy)
        for curve, row in zip(curves, weights, strict=True)
    ]


def fixing_curve(
    measure: Any,
    noisy: bool = False,
    *,
    output: int | str | None = None,
    confidence_level: float | None = None,
) -> FixingCurve:
    """Which inputs can be fixed together, and at what cost. No simulator is run again.

    The errors come from the measure's estimator or surrogate. For a design that a function or a
    simulator ran, they come from a surrogate of its runs, or else are sums of total indices.
    `PermutationSobol` calls its model again, and its limits leave out the model's training.

    Parameters
    ----------
    measure : fitted Sobol or PermutationSobol, bare or in Bootstrap
    noisy : bool, default=False
        What a surrogate leaves unexplained may be the effect of any input, so it counts against
        the tolerance, less what replicates show to be noise. True says that all of it is noise.
    output : int or str, optional
        One output's number or name. By default, the aggregate over all outputs.
    confidence_level : float, optional
        `high` is the upper end of an interval of this level. By default the wrapper's, or 0.95.

    Returns
    -------
    FixingCurve

    Examples
    --------
    >>> from sensest import Sobol, datasets, fixing_curve
    >>> problem = datasets.wing_weight()
    >>> sobol = Sobol(distributions=problem.marginals).fit(*problem.sample(100, random_state=0))
    >>> fixing_curve(sobol).fixable(0.01)
    ['Wfw', 'q', 'Lambda', 'taper', 'Wp']
    """
    if not isinstance(unwrap(measure, fitted=False).measure, Sobol | PermutationSobol):
        raise bad_option(
            "measure", measure, "a fitted Sobol or PermutationSobol, bare or in Bootstrap"
        )
    check_flag("noisy", noisy)
    check_is_fitted(unwrap(measure, fitted=False).outermost)
    nesting = unwrap(measure)
    sobol, level = nesting.measure, getattr(nesting.outermost, "confidence_level", 0.95)
    level = level if confidence_level is None else confidence_level
    check_between("confidence_level", level, 0, 1)
    number = None if output is None else output_number(output, sobol.output_names_)
    return fixing_curves(sobol, [number], level, noisy)[0]


def fixing_curves(
    sobol: Sobol | PermutationSobol, outputs: Sequence[int | None], level: float, noisy: bool
) -> list[FixingCurve]:
    """One curve for each of these outputs. None stands for their aggregate."""
    readings = [_Reading(cast(Sobol, sobol), number, level) for number in outputs]
    weights = [reading.weights(sobol.estimates_.deviations) for reading in readings]
    if isinstance(sobol, PermutationSobol) or sobol._regressions is not None:
        return [fixing_on_real_rows(sobol, row[None], level, noisy)[0] for row in weights]
    if hasattr(sobol, "model_"):
        source = "polynomial" if sobol._is_exact else "model"
        curves = [reading.curve(*reading.nested(sobol), source) for reading in readings]
    else:
        surrogate = _surrogate_of_runs(sobol)
        curves = [_from_stored_runs(reading, surrogate) for reading in readings]
    notes = [_STAND_INS] * bool(sobol._inputs.linked_columns)
    return [
        with_unexplained(replace(curve, notes=[*curve.notes, *notes]), sobol, row, noisy)
        for curve, row in zip(curves, weights, strict=True)
    ]
