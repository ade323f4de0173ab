"""Which inputs can be fixed together, and at what cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from ..core import (
    SAMPLE_CODES,
    SHARE,
    Array,
    Estimates,
    Resamples,
    ResamplingPlan,
    Sampling,
    Stored,
    Summary,
    Workers,
    aggregate,
    also_ignoring,
    bad_option,
    check_between,
    check_flag,
    collect_warnings,
    is_number,
    output_number,
    read_any_table,
    read_outputs,
    standardize,
    unwrap,
)
from ..designs import Design, Inputs, NestedScheme
from ..model_based import PickFreezeAnalysis, Sobol, total_order_terms
from ..surrogates import Training, under_the_law
from ..variance import (
    DesignStudy,
    ExpansionSource,
    Question,
    Share,
    Sums,
    mean_of,
    moments,
    tally,
    variance_of,
)
from ._permutation_sobol import PermutationSobol, SwapSource
from ._probe import Probe
from ._quantile_shift import QuantileShift, nested_shifts, refits_and_tail_errors

# So many resamples give a standard error to within 5%.
_RESAMPLES = 200
# So many of a design's runs are enough to learn a surrogate from.
_MOST_RUNS = 8192
# A surrogate of a design's runs that misses more would add little to the sums.
_GOOD_SURROGATE = 0.99
# A set that costs this much more than its members' totals has lost a stand-in.
_SLIGHT = 0.002
# More shuffles of a set would hardly lower the error that the rows leave.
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
        With a `quantile`, it is the largest shift of that so far, as a share of its distance from
        the median.
    high : ndarray
        Its upper confidence limit.
    source : {"polynomial", "model", "regressions", "surrogate", "sum of totals"}
        Where the errors come from. The last is only an upper bound.
    notes : list of str
    unexplained : float
        The share of y's variance that a model which was trained here misses on held-out rows.
    quantile : float or None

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
    quantile: float | None = None

    def fixable(self, tolerance: float = 0.01) -> list[str]:
        """The longest start of `features` whose `high` is within the tolerance.

        Parameters
        ----------
        tolerance : float, default=0.01
            A share of the output's variance, or of a `quantile`'s distance from the median.

        Returns
        -------
        list of str
        """
        if not (is_number(tolerance) and 0 <= tolerance <= 1):
            raise bad_option("tolerance", tolerance, "a share from 0 to 1")
        return list(self.features[np.logical_and.accumulate(self.high <= tolerance)])

    def summary(self) -> Summary:
        """One row for each further input that is fixed."""
        table = Summary(feature=self.features, error=self.error, high=self.high)
        table.notes = self.notes
        return table

    def __repr__(self) -> str:
        return repr(self.summary())


def _rising_curve(measure: Any, order: Any, error: Array, high: Array, source: str) -> FixingCurve:
    """A larger set never costs less."""
    names = np.array(list(measure.source.factors), dtype=object)[order]
    error = np.maximum.accumulate(error.clip(0, 1))
    return FixingCurve(names, error, np.maximum.accumulate(high.clip(error, 1)), source, [])


def _upper_limit(estimate: Array, replicates: Array, level: float) -> Array:
    """As `Bootstrap` would give it. Where the replicates say nothing, neither does this."""
    known = np.ma.masked_invalid(replicates)
    factor = stats.t.ppf((1 + level) / 2, 15)  # There are at least 16 folds or refits.
    high = estimate + factor * known.std(axis=0) + np.maximum(estimate - known.mean(axis=0), 0)
    return np.where(known.count(axis=0) > len(replicates) / 2, high.filled(1), 1)


def unexplained_shares(measure: Any) -> Array | None:
    """For each output, the share of y's variance that is left. None if nothing learned from y."""
    source = measure.source
    if source.training is None:
        return None
    shares = source.unexplained if source.has_surrogate else source.model.unexplained()
    return shares + np.zeros(len(measure.output_names_))


def _pure_error(training: Training, n_outputs: int) -> Array:
    """The share of each output's variance that lies between rows with equal inputs.

    No input can explain it. A row that has no replicate shows no noise, and adds none.
    """
    matrix = np.nan_to_num(read_any_table(training.X).to_matrix(), nan=np.inf)
    points = np.unique(matrix, axis=0, return_inverse=True)[1].ravel()
    shares = []
    for output in read_outputs(training.y).variables:
        rows = np.flatnonzero(~output.missing())
        weights = training.sampling.take(rows).row_weights(len(rows))
        scores = standardize(output.values[rows], weights)[0]
        point = np.unique(points[rows], return_inverse=True)[1]
        totals = np.bincount(point, weights)
        residuals = scores - (np.bincount(point, weights * scores) / totals)[point]
        # Residuals about a point's own mean are too small by this factor.
        shrinkage = 1 - np.bincount(point, weights**2) / totals**2
        squares = np.bincount(point, weights * residuals**2)
        is_replicated = np.bincount(point) > 1
        shares.append(np.sum(squares[is_replicated] / shrinkage[is_replicated]) / len(rows))
    if len(shares) != n_outputs:  # The codes of many classes are no amounts.
        return np.zeros(n_outputs)
    return np.array(shares)


def _doubts(measure: Any, n_outputs: int, noisy: bool) -> tuple[Array, Array]:
    """For each output, the share that a trained model leaves, and how much of it may be effects."""
    unexplained = unexplained_shares(measure)
    if unexplained is None:
        unexplained = np.zeros(n_outputs)
    if noisy or not unexplained.any():
        return unexplained, np.zeros(n_outputs)
    source = measure.source
    noise = under_the_law(_pure_error(source.training, n_outputs), source.model.error_ratio)
    return unexplained, (unexplained - noise).clip(min=0) / (1 - noise).clip(min=1e-9)


def _with_unexplained(
    curves: Sequence[FixingCurve], measure: Any, weights: Any, noisy: bool
) -> list[FixingCurve]:
    """Raise the limits by what a trained model leaves, which may lie with the inputs to fix."""
    doubts = _doubts(measure, len(weights[0]), noisy)
    return [
        _with_allowance(curve, measure.source, own, *doubts)
        for curve, own in zip(curves, weights, strict=True)
    ]


def _with_allowance(
    curve: FixingCurve, source: Any, weights: Array, unexplained: Array, doubtful: Array
) -> FixingCurve:
    notes = [*curve.notes, *source.notes]
    allowance = float(weights @ np.maximum(doubtful, source.missed).clip(max=1))
    if allowance > _SLIGHT:
        notes.append(f"The limits allow for {allowance:.1%} of the variance that is unexplained.")
    if weights @ doubtful > _SLIGHT:
        notes.append("If what is unexplained is known to be noise, pass noisy=True.")
    high = np.minimum(curve.high + allowance, 1)
    return replace(curve, high=high, notes=notes, unexplained=float(weights @ unexplained))


def _output_weights(measure: Any, output: int | None, deviations: Array) -> Array:
    """The weights that pick one output, or with None those of the measure's aggregate."""
    if output is None:
        return measure.output_weights(deviations)
    return np.broadcast_to(np.eye(1, deviations.shape[-1], output)[0], deviations.shape)


class _NestedAnalysis(PickFreezeAnalysis):
    """A factor's importance is the total index of it and all before it in `order`.

    Row m + 1 of a block redraws the first m + 1 factors.
    """

    def __init__(self, study: DesignStudy[Design], order: Sequence[int]) -> None:
        super().__init__(study)
        self.places = np.argsort(order)

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        return moments(f[:, [0, -1]]) | {"totals": tally(total_order_terms(f[:, :1], f[:, 1:]))}

    def indices(self, sums: Sums) -> dict[str, Array]:
        totals = mean_of(sums["totals"])
        # The total of all factors is the variance, and errs in step with the other totals.
        variance = np.where(totals[-1] > 1e-12, totals[-1], variance_of(sums))
        return {"importances": self.by_column((totals / variance)[self.places])}


def _nested_of_expansion(
    sets: Array, shares: Array, inputs: Inputs, order: Sequence[int]
) -> dict[str, Array]:
    touched = np.logical_or.accumulate(sets[:, order], axis=1)
    return {"importances": shares.T @ touched[:, np.argsort(order)[inputs.factor_of]]}


def _resamples(plan: ResamplingPlan) -> Resamples:
    return Resamples(plan, np.arange(_RESAMPLES))


@dataclass(frozen=True)
class _SetTotals:
    """The total indices of ever larger sets of factors, for one output or for the aggregate."""

    sobol: Sobol
    output: int | None
    level: float

    def weights(self, deviations: Array) -> Array:
        return _output_weights(self.sobol, self.output, deviations)

    def by_factor(self, estimates: Estimates, name: str) -> Array:
        overall = aggregate(estimates.indices[name], self.weights(estimates.deviations))
        return overall[..., self.sobol.source.inputs.leaders]

    def order(self, measure: Sobol) -> list[int]:
        """From a polynomial, always the factor that adds least. Else by their own totals."""
        source = measure.source
        if not isinstance(source, ExpansionSource):
            totals = self.by_factor(measure.estimates_, "total_order")
            return np.argsort(totals, kind="stable").tolist()
        sets, shares = source.terms()
        left = shares @ self.weights(measure.estimates_.deviations)
        order: list[int] = []
        for _ in source.factors:
            costs = left @ sets
            costs[order] = np.inf
            order.append(int(costs.argmin()))
            left = np.where(sets[:, order[-1]], 0, left)
        return order

    def from_model(self, measure: Sobol, *, refits: bool = True) -> tuple[list[int], Array, Array]:
        """The order, the errors and their upper limits, from the estimator or the surrogate."""
        order = self.order(measure)
        scheme = NestedScheme(
            n_base=max(int(measure.n_base), 1024),  # These runs cost next to nothing.
            sampler=measure.sampler,
            feature_groups=measure.feature_groups,
            order=order,
        )
        question = Question(
            {"importances": SHARE},
            scheme,
            of_runs=partial(_NestedAnalysis, order=order),
            of_expansion=partial(_nested_of_expansion, order=order),
        )
        with collect_warnings():  # The measure's own fit has said it all.
            source = measure.source.for_question(question)
            answer, plan = source.ask(question), source.resampling_plan(question)
            resamples = _resamples(replace(plan, refits=plan.refits and refits))
            replicates = answer.replicate(resamples, Workers(measure.n_jobs))
        error = self.by_factor(answer.estimates, "importances")
        high = _upper_limit(error, self.by_factor(replicates, "importances"), self.level)
        return order, error[order], high[order]

    def from_sums(self, order: list[int]) -> tuple[Array, Array]:
        """For independent inputs, a set's total index is at most the sum of its members'."""
        sobol, inputs = self.sobol, self.sobol.source.inputs
        resamples = _resamples(sobol.resampling_plan())
        replicates = sobol.replicate(None, None, resamples, n_jobs=sobol.n_jobs)
        error = self.by_factor(sobol.estimates_, "total_order")[order].cumsum()
        drawn = self.by_factor(replicates, "total_order")[:, order].cumsum(axis=1)
        high = _upper_limit(error, drawn, self.level)
        for columns in inputs.linked_columns:  # Inputs that stand in for each other have no total.
            high[np.isin(order, inputs.factor_of[columns]).cumsum() > 1] = 1
        return error, high

    def from_stored_runs(self, surrogate: Sobol | None) -> FixingCurve:
        """Through a good surrogate of the runs, and else by sums."""
        sobol, score = self.sobol, 0.0
        if surrogate is not None:
            score = self.weights(sobol.estimates_.deviations) @ surrogate.output_model_score_
        if surrogate is None or score < _GOOD_SURROGATE:
            order = self.order(sobol)
            curve = _rising_curve(sobol, order, *self.from_sums(order), "sum of totals")
            return replace(curve, notes=[_SUMS])
        order, error, high = self.from_model(surrogate, refits=False)
        # The root of a total index is a norm, so what the surrogate misses adds at most its root.
        high = (np.sqrt(high.clip(min=0)) + np.sqrt(2 * max(1 - score, 0))) ** 2
        high = np.minimum(high, self.from_sums(order)[1])
        return _rising_curve(sobol, order, np.minimum(error, high), high, "surrogate")


def _surrogate_of_runs(sobol: Sobol) -> Sobol | None:
    """None if no surrogate can be trained on them."""
    runs = sobol.source.runs
    assert runs is not None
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


def fixing_by_sums(bootstrap: Any, outputs: Sequence[int | None], noisy: bool) -> list[FixingCurve]:
    """An upper bound for independent inputs, from the replicates that a `Bootstrap` has already."""
    measure, curves = bootstrap.estimator_, []
    leaders = measure.source.inputs.leaders
    for output in outputs:
        totals, replicates = bootstrap.importances_, bootstrap.bootstrap_distribution_
        if output is not None:
            totals = bootstrap.output_importances_[output]
            replicates = bootstrap.output_bootstrap_distribution_[output]
        order = np.argsort(totals[leaders], kind="stable")
        error = totals[leaders[order]].clip(0).cumsum()
        drawn = replicates[:, leaders[order]].cumsum(axis=1)
        high = _upper_limit(error, drawn, bootstrap.confidence_level)
        curves.append(_rising_curve(measure, order, error, high, "sum of totals"))
    weights = [_output_weights(measure, own, measure.estimates_.deviations) for own in outputs]
    return _with_unexplained(curves, measure, weights, noisy)


def _joint_total(
    measure: Any, columns: list[int], regressed: Share, weights: Array, level: float
) -> Array:
    """The total index of these columns and its upper limit, for each row of `weights`.

    `regressed` is that index by the regressions.
    """

    def with_limit(share: Share) -> Array:
        spread = np.linalg.norm(share.influences @ weights.T, axis=0)
        high = weights @ (share.value + share.margin) + stats.norm.ppf((1 + level) / 2) * spread
        return np.array([weights @ share.value, high])

    source = measure.source
    regressions = source.regress_rows()
    if not isinstance(source, SwapSource):
        return with_limit(regressed)
    reliances = measure.output_reliance_
    if not reliances[:, columns].any():
        return np.zeros((2, len(weights)))
    # A shuffle moves the output no less than fixing does, and as much for independent columns.
    shuffles = replace(source.swapper, n_repeats=_SHUFFLES).reliance(columns)
    if not shuffles.failed and source.swapper.is_independent(columns):
        return with_limit(shuffles)
    found = with_limit(regressed)
    # What the regressions miss of the predictions may lie with a column that the model reads,
    # unless the columns that are kept determine it.
    replaced = {j for own in regressions.determined if not set(own) <= set(columns) for j in own}
    read = reliances[:, sorted(set(columns) - replaced)].sum(axis=1)
    found[1] += weights @ np.minimum(1 - regressions.explained, read)
    return found if shuffles.failed else np.minimum(found, with_limit(shuffles))


def fixing_on_real_rows(
    measure: Any, weights: Array, level: float, noisy: bool = False
) -> list[FixingCurve]:
    """One curve for each row of `weights` over the outputs, all in one order.

    Of two inputs that stand in for each other, the second is postponed until the others were tried.
    """
    if isinstance(measure, PermutationSobol):
        label, ties = "model", measure.output_reliance_
        totals = np.minimum(measure.output_total_order_, ties)
    else:
        label, ties, totals = (
            "regressions",
            measure.output_first_order_,
            measure.output_total_order_,
        )
    members = list(measure.source.factors.values())
    leaders = [columns[0] for columns in members]
    own, ties = ((weights @ values[:, leaders]).max(axis=0) for values in (totals, ties))
    waiting = np.lexsort((ties, own)).tolist()
    order: list[int] = []
    found, postponed, lost = [], set(), 0.0
    ahead = None
    while waiting:
        if ahead is None:  # One regression serves all sets, until a factor is postponed.
            fixed = [j for factor in order for j in members[factor]]
            ahead = measure.source.regress_rows().nested_totals(
                fixed, [members[f] for f in waiting]
            )
        regressed, factor = ahead[-len(waiting)], waiting.pop(0)
        columns = [j for each in (*order, factor) for j in members[each]]
        error, high = _joint_total(measure, columns, regressed, weights, level)
        if factor not in postponed and waiting and error.max() > lost + 2 * own[factor] + _SLIGHT:
            postponed.add(factor)
            waiting.append(factor)
            ahead = None
            continue
        order.append(factor)
        found.append([error, high])
        lost = error.max()
    curves = [
        _rising_curve(measure, order, error, high, label) for error, high in np.transpose(found)
    ]
    curves = [replace(curve, notes=[_STAND_INS]) for curve in curves]
    return _with_unexplained(curves, measure, weights, noisy)


def _fixing_by_quantile(
    measure: Any, output: int | None, level: float, noisy: bool, quantile: float
) -> FixingCurve:
    """A function's runs are first given a surrogate, whose error then counts as unexplained."""
    weights = _output_weights(measure, output, measure.estimates_.deviations)
    source, trained = measure.source, measure
    if isinstance(source, SwapSource):
        inputs, shift = None, QuantileShift.on_real_rows(source.swapper.probe, quantile)
    else:
        trained = measure if source.model is not None else _surrogate_of_runs(measure)
        if trained is None:
            raise ValueError(
                "A quantile's shift needs a surrogate of the runs, and none can be trained on "
                "them. Raise n_base."
            )
        inputs = None if source.kind == "regressions" else trained.source.inputs
        if trained.source.training is None and inputs is None:
            probe = Probe.of(source.model.function, source.runs.rows, Sampling())
            shift = QuantileShift.on_real_rows(probe, quantile)
        else:
            shift = QuantileShift.of(trained.source.model, inputs, quantile)
    refits, tail_errors = refits_and_tail_errors(trained.source.model, inputs, quantile)
    order, error, high = nested_shifts(shift, refits, list(source.factors.values()), weights, level)
    unexplained, doubtful = _doubts(trained, len(weights), noisy)
    # What is unexplained may all lie in the tail, and move the quantile by its own size.
    sizes = np.sqrt(np.maximum(doubtful, trained.source.missed))
    if not noisy:
        sizes = np.maximum(sizes, tail_errors / shift.probe.scale.deviations.clip(min=1e-300))
    allowance = float(weights @ (sizes / shift.distances.clip(min=1e-9)))
    notes = [
        f"The errors are shifts of the {quantile:g} quantile, with inputs fixed at their medians."
    ]
    if allowance > _SLIGHT:
        notes.append(f"The limits allow {allowance:.1%} for what the surrogate leaves unexplained.")
    names = np.array(list(source.factors), dtype=object)[order]
    error, high = np.maximum.accumulate([error, high + allowance], axis=1)
    label = "surrogate" if trained.source.has_surrogate else "model"
    return FixingCurve(names, error, high, label, notes, float(weights @ unexplained), quantile)


def fixing_curve(
    measure: Any,
    noisy: bool = False,
    *,
    quantile: float | None = None,
    output: int | str | tuple[int, ...] | None = None,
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
    quantile : float, optional
        Judge by how far this quantile moves when inputs are fixed at their medians, as a share of
        its distance from the output's median. An input of little variance can drive a tail.
    output : int or str, optional
        One output's number or name. By default, the aggregate over all outputs.
    confidence_level : float, optional
        `high` is the upper end of an interval of this level. By default the wrapper's, or 0.95.

    Returns
    -------
    FixingCurve

    References
    ----------
    Sobol', I. M., et al. (2007). Estimating the approximation error when fixing unessential factors
    in global sensitivity analysis. Reliability Engineering and System Safety 92, 957-960.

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
    sobol, level = (
        nesting.measure.with_flat_outputs(),
        getattr(nesting.outermost, "confidence_level", 0.95),
    )
    level = level if confidence_level is None else confidence_level
    check_between("confidence_level", level, 0, 1)
    number = None if output is None else output_number(output, sobol.output_names_)
    if quantile is not None:
        check_between("quantile", quantile, 0, 1)
        return _fixing_by_quantile(sobol, number, level, noisy, quantile)
    return fixing_curves(sobol, [number], level, noisy)[0]


def fixing_curves(
    measure: Any, outputs: Sequence[int | None], level: float, noisy: bool
) -> list[FixingCurve]:
    """One curve for each of these outputs. None stands for their aggregate."""
    source, deviations = measure.source, measure.estimates_.deviations
    weights = [_output_weights(measure, output, deviations) for output in outputs]
    if source.kind in ("regressions", "swaps"):
        return [fixing_on_real_rows(measure, row[None], level, noisy)[0] for row in weights]
    surrogate = _surrogate_of_runs(measure) if source.model is None else None
    curves = []
    for output in outputs:
        totals = _SetTotals(measure, output, level)
        if source.model is None:
            curve = totals.from_stored_runs(surrogate)
        else:
            label = "polynomial" if source.kind == "polynomial" else "model"
            curve = _rising_curve(measure, *totals.from_model(measure), label)
        if source.is_dependent:
            curve = replace(curve, notes=[*curve.notes, _STAND_INS])
        curves.append(curve)
    return _with_unexplained(curves, measure, weights, noisy)
