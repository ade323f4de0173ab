"""Diagnostics of a ranking, each as a note in plain words."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from ..core import (
    Array,
    Finding,
    Outputs,
    Rows,
    Sample,
    Sampling,
    Table,
    Variable,
    collect_warnings,
    extreme_share,
    first_few,
    is_ignored,
    standardize,
    unwrap,
    warn,
)
from ..given_data import HSIC, CorrelationRatio, CramerVonMises
from ..inference import PermutationTest
from ..variance import SubsetRegressions

# Each check may cry wolf in 1% of plain samples, the rate that the check of structure is held to.
_NOTE_LEVEL = 0.01
# The rank correlation and Chatterjee's xi of two normals with a correlation of 0.5.
_STRONG_CORRELATION, _STRONG_XI = 0.48, 0.145
# Fitted by simulation: 12 / n**0.8 is over ten standard errors of xi, from 30 rows to 2,000.
# See `benchmarks/structure.py`. Below 10 rows it is over 1.9, which no pair reaches.
_XI_NOISE, _XI_DECAY, _FEWEST_PAIRED = 12, 0.8, 10
# Limits on the work: 1,770 pairs, and rows enough for a rank correlation to within 0.02.
_MOST_PAIRED, _PAIRED_ROWS = 60, 2000
# A choice: a quarter of the variance is worth a remark. Ishigami's interaction is 24%.
_MOSTLY_ADDITIVE = 0.75
# Choices: the usual 95%, the three places that a reader quotes, and a fifth of an index's range.
_SETTLED, _TOP, _WIDE = 0.95, 3, 0.2
# By custom.
FIXING_TOLERANCE = 0.01
# For the reader: a note lists as many items as `first_few`, and decimals only under 1%.
LISTED, _ROUND_SHARE = 5, 0.01
# Random seeds seldom repeat.
_DISTINCT = 0.99

ONE_AT_A_TIME = (
    "A low score does not rule out an effect through interactions with other inputs. Before "
    "holding an input constant, check its total index: Sobol().fit(X, y) gives it from these runs."
)


def varies(values: Array) -> bool:
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))


def input_varies(values: Array, nan_policy: str) -> bool:
    """A gap that is kept is a value of its own."""
    return varies(values) or (nan_policy == "keep" and 0 < np.isnan(values).sum() < len(values))


def constant_inputs(table: Table, nan_policy: str = "omit") -> list[str]:
    columns = map(table.column, range(table.n_columns))
    return [
        label
        for label, values in zip(table.labels, columns, strict=True)
        if not input_varies(values, nan_policy)
    ]


def input_notes(table: Table, nan_policy: str) -> Iterator[str]:
    if constant := constant_inputs(table, nan_policy):
        yield f"Constant in these runs, so their effect is unknown: {first_few(constant)}."
    gaps = {j: int(np.isnan(table.column(j)).sum()) for j in table.suspect_columns()}
    if holed := [j for j, count in gaps.items() if count]:
        fate = "Those runs are left out for those inputs."
        yield (
            f"{sum(gaps.values())} input value(s) are missing, in "
            f"{first_few(table.labels[holed])}. "
            + ("A gap counts as a value of its own." if nan_policy == "keep" else fate)
        )


def _share_within(output: Variable, sampling: Sampling, *, unbiased: bool) -> float | None:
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


def replicate_notes(sample: Sample, found: Sequence[Finding]) -> Iterator[str]:
    """How much the replicates of a point differ, if `examine` has grouped any."""
    table, groups = sample.table, sample.sampling.groups
    if groups is None or "replicates" not in {finding.code for finding in found}:
        return
    leaders, differing = groups.order[groups.starts][groups.codes], []
    for j, label in enumerate(table.labels):
        x = table.column(j)
        # A seed or a run's number has no effect of its own, unlike a method or a step.
        is_id = (x == np.floor(x)).all() and len(np.unique(x)) > _DISTINCT * len(x)
        if not (is_id or np.array_equal(x, x[leaders], equal_nan=True)):
            differing.append(label)
    known = []
    for name, output in zip(sample.outputs.names[:LISTED], sample.outputs.variables, strict=False):
        share = _share_within(output, sample.sampling, unbiased=not differing)
        if share is not None:
            digits = 2 if 0 < share < _ROUND_SHARE else 0
            known.append(f"{share:.{digits}%} of the variance of {name!r}")
    if known and differing:
        yield (
            f"The rows of a group differ in {first_few(differing)}. That and any run-to-run noise "
            f"make {', '.join(known)}."
        )
    elif known:
        yield f"Run-to-run noise is {', '.join(known)}."


def failure_patterns(outputs: Outputs) -> list[tuple[Array, str]]:
    """Each set of failed runs, and the outputs that it concerns."""
    patterns: dict[bytes, list[int]] = {}
    for j, output in enumerate(outputs.variables):
        if output.missing().any():
            patterns.setdefault(output.missing().tobytes(), []).append(j)
    return [
        (outputs.variables[js[0]].missing(), first_few(outputs.names[js]))
        for js in patterns.values()
    ]


def failure_note(failed: Array, names: str, weights: Array | None = None) -> str:
    share = f"{np.average(failed, weights=weights):.1%}" + " of the weight" * (weights is not None)
    count = f"{failed.sum()} of {len(failed)} runs ({share})"
    return f"{count} failed or are missing for {names}, and are left out."


def failure_notes(sample: Sample, nan_policy: str, **settings: Any) -> Iterator[str]:
    """A count of each set of failed runs, and a finding if they depend on an input."""
    table, patterns = sample.table, failure_patterns(sample.outputs)
    if len(patterns) > LISTED:
        failed = np.any([failed for failed, _ in patterns], axis=0)
        patterns = [(failed, "at least one output")]
    for failed, names in patterns:
        yield failure_note(failed, names, sample.sampling.weights)
        # One test sees failures in a narrow range of an input, and the other a gradual trend.
        tests = CorrelationRatio(nan_policy=nan_policy), HSIC(rank=True, nan_policy=nan_policy)
        with collect_warnings():
            pvalues = [
                PermutationTest(test, correction="holm", **settings)
                .fit(table, failed, **sample.sampling.metadata)
                .adjusted_pvalues_
                for test in tests
            ]
        if len(causes := table.labels[np.min(pvalues, axis=0) < _NOTE_LEVEL / len(tests)]):
            warn(
                "linked_failures",
                f"Whether a run fails depends on {first_few(causes)}. The results for {names} "
                "describe only the runs that succeed, and may understate those inputs.",
                columns=causes,
            )


def _correlations(columns: list[Variable], sampling: Sampling) -> Array:
    """The size of each pair of numeric columns' rank correlation, or 0 if chance could give it."""
    scores = np.zeros((len(columns), columns[0].size))
    for row, column in zip(scores, columns, strict=True):
        if not column.categorical and (present := Rows.where(~column.missing())).index.size:
            x = column.take(present).sampled(sampling.take(present.index))
            row[present.index] = standardize(x.midranks(), x.weights)[0]
    if sampling.weights is not None:
        scores *= np.sqrt(sampling.weights)
    lengths = np.linalg.norm(scores, axis=1).clip(min=1)
    # By the normal tail bound, chance takes any pair this far in at most `_NOTE_LEVEL` of samples.
    n_effective = scores.shape[1] / sampling.inflation
    chance = np.sqrt(2 * np.log(len(columns) ** 2 / _NOTE_LEVEL) / n_effective)
    found = np.abs(scores @ scores.T) / np.outer(lengths, lengths)
    return np.triu(found * (found > chance), 1)


def xi_noise(n_rows: Array) -> Array:
    """What Chatterjee's xi of two independent inputs stays below."""
    return _XI_NOISE / n_rows**_XI_DECAY


def _strong_predictors(table: Table, columns: list[Variable], sampling: Sampling) -> Array:
    """Which columns explain which others in any way, also categories and curves."""
    strong = np.zeros((len(columns), len(columns)), dtype=bool)
    for j, column in enumerate(columns):
        shared = np.array([np.sum(~(column.missing() | other.missing())) for other in columns])
        if len(usable := np.flatnonzero(shared >= _FEWEST_PAIRED)):
            target = _alone(Variable(column.values.astype(float), categorical=column.categorical))
            with collect_warnings():
                measure = CramerVonMises(nan_policy="omit").fit(
                    table.part(usable.tolist()), target, **sampling.metadata
                )
            noise = xi_noise(shared[usable] / sampling.inflation)
            strong[j, usable] = measure.importances_ > np.maximum(_STRONG_XI, noise)
    return strong | strong.T


def _alone(output: Variable) -> Outputs:
    return Outputs([output], np.array(["y"], dtype=object))


def _independent_rows(sample: Sample, rng: np.random.Generator) -> tuple[Array, Sampling]:
    """Some rows, at most one of each group, and their weights."""
    weights, groups = sample.sampling.weights, sample.sampling.groups
    if groups is None:
        rows = np.sort(rng.permutation(sample.n_rows)[:_PAIRED_ROWS])
        return rows, sample.sampling.take(rows)
    # The row whose exponential clock rings first is a draw by weight.
    clocks = rng.exponential(size=sample.n_rows) / (1 if weights is None else weights)
    chosen = rng.permutation(len(groups))[:_PAIRED_ROWS]
    rows = np.lexsort((clocks, groups.codes))[groups.starts[chosen]]
    if weights is not None:
        weights = (np.bincount(groups.codes, weights) / groups.sizes)[chosen]
    return rows, Sampling.of(weights, None)


def check_dependence(sample: Sample, importances: Array, rng: np.random.Generator) -> None:
    """Strong dependence between the leading inputs is a finding."""
    leaders = np.sort(np.argsort(-importances, kind="stable")[:_MOST_PAIRED]).tolist()
    rows, sampling = _independent_rows(sample, rng)
    table = sample.table.part(leaders).take_rows(rows)
    columns, names = table.variables(), sample.table.labels[leaders]
    correlations = _correlations(columns, sampling)
    strong = (correlations > _STRONG_CORRELATION) | _strong_predictors(table, columns, sampling)
    pairs = [pair for pair in combinations(range(len(names)), 2) if strong[pair]]
    if not pairs:
        return
    listed = "; ".join(f"{names[i]!r} and {names[j]!r}" for i, j in pairs[:LISTED]) + (
        f"; {len(pairs) - LISTED} more pairs" * (len(pairs) > LISTED)
    )
    warn(
        "dependent_inputs",
        f"Some inputs are strongly dependent: {listed}. An input may score only through its "
        "partner, and the two scores overlap.",
        columns=names[np.unique(pairs)],
    )


def with_extreme_rows(
    raised: Sequence[Finding], sample: Sample, kept: Array | None
) -> list[Finding]:
    """The measures' findings, with one in the report's words for those on extreme outputs."""
    outputs = range(len(sample.outputs.names))
    own = [found for j in outputs if (found := _extreme_rows(sample, j, kept)) is not None]
    if not own or is_ignored("extreme_values"):
        return list(raised)
    others = [found for found in raised if found.code != "extreme_values" or found.columns]
    return [*own[:LISTED], *others]


def _extreme_rows(sample: Sample, number: int, kept: Array | None) -> Finding | None:
    """`kept` holds the given numbers of the sample's rows, if some had no weight."""
    output, name = sample.outputs.variables[number], sample.outputs.names[number]
    weights = sample.sampling.weights
    count, share = (0, 0.0) if output.categorical else extreme_share(output.values, weights)
    if not count:
        return None
    finite = np.where(np.isfinite(output.values), output.values, np.nan)
    distances = np.abs(finite - np.nanmedian(finite))
    row = np.nanargmax(distances if weights is None else distances * np.sqrt(weights))
    row = row if kept is None else kept[row]
    subject = f"One run (row {row}, counting from 0) holds" if count == 1 else f"{count} runs hold"
    message = (
        f"{subject} {share:.0%} of the variance of {name!r}. Trust rank measures such as delta "
        "there, not variance-based ones."
    )
    return Finding("extreme_values", message, outputs=(name,))


def interaction_notes(sample: Sample, number: int, drivers: Array) -> Iterator[str]:
    """One regression holds all the drivers, since their own shares may overlap."""
    output, name = sample.outputs.variables[number], sample.outputs.names[number]
    is_amount = not output.categorical or len(sample.outputs.classes[number]) <= 2
    if not drivers.any() or not is_amount or np.isinf(output.values).any():
        return
    table = sample.table.part(np.flatnonzero(drivers).tolist())
    regressions = SubsetRegressions.of(table, output.values[:, None].astype(float), sample.sampling)
    additive = regressions.total([range(table.n_columns)], additive=True).value[0, 0]
    if (share := additive * regressions.explained[0]) < _MOSTLY_ADDITIVE:
        yield (
            f"The drivers' main effects together explain {share:.0%} of the variance of {name!r}. "
            "The rest is left to interactions, or to noise and inputs that are not in the table."
        )


def settling_notes(
    bootstrap: Any, output: int, name: str, n_drivers: int, label: str = ""
) -> Iterator[str]:
    """`label` names the measure, where a report has several."""
    estimate = bootstrap.output_importances_[output]
    replicates = bootstrap.output_bootstrap_distribution_[output]
    order, names = np.argsort(-estimate, kind="stable"), bootstrap.measured_names_
    factor_of = getattr(unwrap(bootstrap).measure, "feature_group_", np.arange(len(names)))
    open_points = []
    for upper, lower in pairwise(order[: min(_TOP, max(n_drivers, 1)) + 1]):
        tied = factor_of[upper] == factor_of[lower]
        if not tied and np.mean(replicates[:, upper] > replicates[:, lower]) < _SETTLED:
            open_points.append(f"{names[upper]!r} and {names[lower]!r} may yet change places")
    low, high = (end[output, order[0]] for end in bootstrap.output_confidence_interval_)
    if not open_points and high - low > max(_WIDE, estimate[order[0]] / 2):
        open_points.append(f"the interval of {names[order[0]]!r} is still wide")
    if open_points:
        yield (
            f"The top ranks for {name!r}{f' by {label}' * bool(label)} have not settled: "
            f"{'; '.join(open_points)}. More runs would decide, unless the effects are equal."
        )
