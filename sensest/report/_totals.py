"""Total effects from a table: by a surrogate's variance, or on real rows for dependent inputs."""

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from ..core import (
    SHARE,
    Array,
    Estimates,
    Finding,
    Outputs,
    Resamples,
    Sample,
    Summary,
    Workers,
    collect_warnings,
    first_few,
    lazy,
)
from ..inference import Bootstrap
from ..inspection import (
    EffectCurve,
    FixingCurve,
    PermutationSobol,
    Probe,
    Swapper,
    accumulated_curve,
    fixing_curves,
    fixing_on_real_rows,
    rising_curve,
    some_rows,
    upper_limit,
    with_unexplained,
)
from ..model_based import Sobol
from ..surrogates import MANY_DROPPED, PolynomialChaos, sets_sharing_rows, with_refits
from ._findings import FIXING_TOLERANCE, constant_inputs, varies

# Limits on the work: the rows that a surrogate learns from, the columns that are swapped, the rows
# on which pairs are tried, and the sets of failed runs that each get a surrogate.
_MOST_ROWS, _MOST_SWAPPED, _PROBED_ROWS, _MOST_FITS = 20_000, 200, 2000, 6
# Judgements about time: refits for an interval, which is widened for their being few, and the rows
# of a design on which trees are run.
_HALVES, _DESIGN_ROWS = 8, 2**17
# Judgements: a total with a wider interval, or a design of fewer base points, may have missed an
# effect altogether.
_VAGUE, _FEWEST_POINTS = 0.6, 32
# A judgement: fewer rows than the smallest grid of three inputs teach a surrogate nothing.
_FEWEST_ROWS = 8


class SurrogateTotals(Sobol):
    """`Sobol` at the effort that suits a report, where trees need a design and refits."""

    _most_added_points = 0

    def replicate(self, X: Any, y: Any, resamples: Resamples, **options: Any) -> Estimates:  # type: ignore[override]
        """As for `Sobol`, with the refits on a smaller design."""
        if self._is_exact or self._training is None or not resamples.plan.refits:
            return super().replicate(X, y, resamples, **options)
        plain = replace(resamples, plan=replace(resamples.plan, refits=False))
        replicates, small = super().replicate(X, y, plain, **options), copy(self)
        small.n_base = self.n_base // 8
        with collect_warnings():
            small._ask_again()
        refits = small.estimates_, small._refitted, self._training, resamples
        return with_refits(replicates, *refits, Workers(options.get("n_jobs")), _HALVES)


class RealRowTotals(PermutationSobol):
    """The same for `PermutationSobol`, with the total as its importance."""

    _n_halves, _refit_rows = _HALVES, _PROBED_ROWS // 4
    _results: ClassVar = PermutationSobol._results | {"importances": SHARE}

    def _estimate(self, swapper: Swapper, workers: Workers) -> Any:
        shares = super()._estimate(swapper, workers)
        return shares | {"importances": shares["total_order"]}


def fixing_by_sums(shares: "Shares", level: float, noisy: bool) -> FixingCurve:
    """For independent inputs, a set's total index is at most the sum of its members'."""
    result, inputs = shares.result, shares.measure._inputs
    totals, replicates = result.importances_, result.bootstrap_distribution_
    if shares.number is not None:
        totals = result.output_importances_[shares.number]
        replicates = result.output_bootstrap_distribution_[shares.number]
    columns = inputs.leaders[order := np.argsort(totals[inputs.leaders], kind="stable")]
    error = totals[columns].clip(0).cumsum()
    high = upper_limit(error, replicates[:, columns].cumsum(axis=1), level)
    curve = rising_curve(
        np.array(list(inputs.factors), dtype=object)[order], error, high, "sum of totals"
    )
    return with_unexplained(curve, shares.measure, shares.weights, noisy)


@dataclass
class Shares:
    """A fitted variance-based measure in `Bootstrap`, as it speaks of one output.

    `number` is that output's, or None for the aggregate over the classes of one output.
    """

    result: Any
    number: int | None
    fixing: FixingCurve | None = None
    #: Inputs that did not vary, of which the runs say nothing.
    unknown: Sequence[str] = ()
    #: Whether the user has said that all that is unexplained is noise.
    noisy: bool = False

    @property
    def measure(self) -> Any:
        return self.result.estimator_

    @property
    def on_real_rows(self) -> bool:
        return isinstance(self.measure, PermutationSobol)

    @lazy
    def weights(self) -> Array:
        own = self.measure.output_weights_
        return own if self.number is None else np.eye(1, len(own), self.number)[0]

    @property
    def surrogate(self) -> Any:
        holder = self.measure._trainer if self.on_real_rows else None
        return getattr(holder, "surrogate", getattr(self.measure, "_surrogate", None))

    @property
    def explained(self) -> float | None:
        """The held-out R² of the surrogate, if there is one."""
        return None if self.surrogate is None else float(self.weights @ self.surrogate.explained)

    @property
    def is_poor(self) -> bool:
        """Whether the surrogate may have missed most of an output's variance."""
        is_missed = (self.weights > 0) & (self.measure._missed_shares() > 1 / 2)
        return self.surrogate is not None and bool(is_missed.any())

    @property
    def is_vague(self) -> bool:
        """Whether the totals are too uncertain to say more than how large they may be."""
        _, low, high = self.index(
            "total_order" if hasattr(self.measure, "total_order_") else "upper_bound"
        )
        return bool((high.clip(max=1) - low).max() > _VAGUE)

    @property
    def kind(self) -> str:
        is_polynomial = isinstance(self.measure.model_, PolynomialChaos)
        return "a polynomial" if is_polynomial else "gradient boosting"

    def index(self, name: str) -> Array:
        """The estimates and the ends of their intervals, as three rows."""
        if self.number is None:
            found = np.array([getattr(self.measure, f"{name}_"), *self.result.intervals_[name]])
        else:
            by_output = (
                getattr(self.measure, f"output_{name}_"),
                *self.result.output_intervals_[name],
            )
            found = np.array([values[self.number] for values in by_output])
        return found

    def summary(self, features: Array) -> Summary:
        total, first = self.index("total_order"), self.index("first_order")
        return Summary(
            feature=features, importance=total[0], low=total[1], high=total[2], first_order=first[0]
        )

    @property
    def fixable(self) -> list[str]:
        found = [] if self.fixing is None else self.fixing.fixable(FIXING_TOLERANCE)
        return [name for name in found if name not in self.unknown]

    @lazy
    def probe(self) -> Probe:
        if self.on_real_rows:
            return self.measure._swapper.probe
        training = self.measure._training
        some = training.take(some_rows(len(training), _PROBED_ROWS, np.random.default_rng(0)))
        rows = self.measure._inputs.joint.encode(some.X)
        whole = np.flatnonzero(~np.isnan(rows).any(axis=1))
        some = some.take(whole)
        return Probe.of(self.surrogate.fitted, rows[whole], some.sampling, some.X)

    def pairs(self, columns: Sequence[int]) -> dict[tuple[int, int], float]:
        """For each pair, the share of all of the surrogate's interactions that hold both."""
        if not self.on_real_rows and self.measure._is_exact:
            variances = self.surrogate.fitted.estimate
            shares, sets = variances.shares[0] @ self.weights, variances.sets
            return {
                (i, j): float(shares @ (sets[:, i] & sets[:, j]))
                for i, j in combinations(columns, 2)
            }
        repeats = int(np.clip(4 * _PROBED_ROWS // len(self.probe), 4, 64))
        found = Swapper(self.probe, repeats, 0).interactions(columns)
        return {pair: float(share.value @ self.weights) for pair, share in found.items()}

    def curve(self, column: int, mean: float, level: float) -> EffectCurve:
        """How the surrogate follows an input, about the output's mean."""
        curve = accumulated_curve(self.probe, column, 12, level)
        values, low, high = (v + mean for v in curve.of_output(self.number or 0))
        return replace(curve, mean=values, low=low, high=high, output_names=curve.output_names[:1])


def _sets_of_outputs(sample: Sample) -> tuple[list[list[int]], list[int]]:
    """The outputs that share a surrogate, and those that can have none."""
    variables = sample.outputs.variables
    alone, usable = [], []
    for j, y in enumerate(variables):
        present = y.values[~y.missing()]
        if len(present) < _FEWEST_ROWS or np.isinf(present).any():
            continue
        if y.categorical and len(np.unique(present)) > 2:
            alone.append([j])
        elif np.ptp(present):
            usable.append(j)
    missing = np.transpose([y.missing() for y in variables])[:, usable]
    shared = sets_sharing_rows(sample.table, missing)
    sets = sorted(([usable[place] for place in own] for own in shared), key=len, reverse=True)
    sets = [*sets[:_MOST_FITS], *alone[:_MOST_FITS]]
    varying = {j for j, y in enumerate(variables) if varies(y.values)}
    return sets, sorted(varying.difference(*sets))


def some_outputs(outputs: Outputs, numbers: Sequence[int]) -> Outputs:
    classes = {place: outputs.classes[j] for place, j in enumerate(numbers) if j in outputs.classes}
    return Outputs([outputs.variables[j] for j in numbers], outputs.names[list(numbers)], classes)


@dataclass
class TotalEffects:
    """Finds each output's `Shares`. `featured` outputs get a fixing curve of their own."""

    sample: Sample
    distributions: Any
    is_dependent: bool
    nan_policy: str
    featured: Sequence[str]
    settings: dict[str, Any]
    noisy: bool
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @property
    def actions(self) -> list[Finding]:
        """What was done to the totals. Each output's own sentences tell of the lesser troubles."""
        grave = ("coverage", "unstable_surrogate")
        return [
            replace(finding, is_warning=finding.code in grave)
            for finding in self.findings
            if finding.action != "none"
        ]

    def _withhold(self, code: str, message: str, outputs: Array) -> None:
        self.findings.append(
            Finding(code, message, "withheld", outputs=tuple(outputs), is_warning=False)
        )

    def _fit(self, numbers: list[int]) -> tuple[Any, list[str]]:
        """The fitted `Bootstrap`, and the inputs that are constant in the runs that it saw."""
        sample = replace(self.sample, outputs=some_outputs(self.sample.outputs, numbers))
        table, seed = sample.table, self.settings["random_state"]
        usable = ~np.any([y.missing() for y in sample.outputs.variables], axis=0)
        holed = np.zeros(sample.n_rows, dtype=bool)
        for j in table.suspect_columns():
            holed |= np.isnan(table.column(j))
        keeps = self.distributions is None and (
            self.nan_policy == "keep" or holed[usable].mean() > MANY_DROPPED
        )
        rows = np.flatnonzero(usable & (keeps | ~holed))
        if len(rows) > _MOST_ROWS:
            self.notes.append(f"The total effects are from {_MOST_ROWS:,} runs, drawn at random.")
        sample = sample.take_rows(
            rows[some_rows(len(rows), _MOST_ROWS, np.random.default_rng(seed))]
        )
        options = {"random_state": seed, "n_jobs": self.settings["n_jobs"]}
        if self.is_dependent and self.distributions is None:
            repeats = int(np.clip(8 * _PROBED_ROWS // sample.n_rows, 4, 16))
            measure: Any = RealRowTotals(max_samples=2 * _PROBED_ROWS, n_repeats=repeats, **options)
        else:
            laws = "independent" if self.distributions is None else self.distributions
            options |= {"nan_policy": "keep" if keeps else "omit", "variance_reduction": False}
            measure = SurrogateTotals(
                distributions=laws,
                n_base=2 ** int(np.clip(np.log2(_DESIGN_ROWS / (table.n_columns + 2)), 10, 13)),
                **options,
            )
        result = Bootstrap(measure, **self.settings)
        result.fit(sample.table, sample.outputs, **sample.sampling.metadata)
        return result, constant_inputs(sample.table, "keep" if keeps else "omit")

    def _shares(self, numbers: list[int]) -> Iterator[tuple[str, Shares]]:
        with collect_warnings() as raised:
            result, unknown = self._fit(numbers)
        self.findings += [finding for finding in raised if finding not in self.findings]
        names = self.sample.outputs.names[numbers]
        measure, level = result.estimator_, result.confidence_level
        places: list[Any] = (
            [*range(len(names))] if len(measure.output_names_) == len(names) else [None]
        )
        shares = [Shares(result, place, unknown=unknown) for place in places]
        good = [(name, own) for name, own in zip(names, shares, strict=True) if not own.is_poor]
        add_fixing_curves(good, self.featured, level, self.noisy)
        return zip(names, shares, strict=True)

    def find(self, layouts: Collection[str]) -> dict[str, Shares]:
        """`layouts` holds the code of the rule by which the runs were laid out, if any."""
        table, names = self.sample.table, self.sample.outputs.names
        if "design" in layouts:
            self._withhold(
                "design",
                "There are no total effects, and nothing is called fixable, since a surrogate "
                "would be misled by such a design.",
                names,
            )
            return {}
        if self.is_dependent and self.distributions is None and table.n_columns > _MOST_SWAPPED:
            self._withhold(
                "search_limit",
                f"There are no total effects, since over {_MOST_SWAPPED} inputs depend on each "
                "other. Leave out those that screening rules out, or use PermutationSobol.",
                names,
            )
            return {}
        found: dict[str, Shares] = {}
        sets, left_out = _sets_of_outputs(self.sample)
        for numbers in sets:
            try:
                with collect_warnings():
                    found.update(self._shares(numbers))
            except ValueError as error:
                if self.distributions is not None:
                    raise
                message = f"There are no total effects for {first_few(names[numbers])}: {error}"
                refusal = getattr(error, "finding", None)
                self._withhold(refusal.code if refusal else "few_rows", message, names[numbers])
        if left_out:
            self._withhold(
                "few_rows",
                f"There are no total effects for {first_few(names[left_out])}, for "
                "infinite values, too few runs, too many classes, or failures that the other "
                "outputs do not share. Analyse those outputs by themselves.",
                names[left_out],
            )
        return found


def add_fixing_curves(
    by_output: Sequence[tuple[str, Shares]], featured: Sequence[str], level: float, noisy: bool
) -> None:
    """For outputs of one measure. A curve of its own costs time, so the others share the work."""
    by_output = [(name, shares) for name, shares in by_output if not shares.is_vague]
    if not by_output:
        return
    measure = by_output[0][1].measure
    if by_output[0][1].surrogate is None and measure._runs.design.n_base < _FEWEST_POINTS:
        return
    # Refits of trees are too dear to repeat, so their totals are summed.
    is_cheap = isinstance(measure, PermutationSobol) or (
        isinstance(measure, Sobol)
        and (measure._is_exact or measure._training is None or bool(measure._inputs.linked_columns))
    )
    own = [shares for name, shares in by_output if is_cheap and name in featured]
    rest = [shares for name, shares in by_output if not (is_cheap and name in featured)]
    curves = fixing_curves(measure, [shares.number for shares in own], level, noisy) if own else []
    if rest and rest[0].on_real_rows:
        curves += fixing_on_real_rows(measure, np.array([s.weights for s in rest]), level, noisy)
    elif rest and not measure._inputs.linked_columns:
        curves += [fixing_by_sums(shares, level, noisy) for shares in rest]
    for shares, curve in zip([*own, *rest], curves, strict=False):
        shares.fixing, shares.noisy = curve, noisy
