"""Diagnostics of a ranking, each as a note in plain words."""

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from ..core import (
    Array,
    Outputs,
    Rows,
    Table,
    Variable,
    collect_warnings,
    extreme_share,
    first_few,
    standardize,
)
from ..given_data import HSIC, CorrelationRatio, CramerVonMises
from ..inference import PermutationTest

_FAILURE_LEVEL = 0.01
# The rank correlation and Chatterjee's xi of two normals with a correlation of 0.5.
_STRONG_CORRELATION, _STRONG_XI = 0.48, 0.145
_MOST_PAIRED, _PAIRED_ROWS = 60, 2000
_MOSTLY_ADDITIVE = 0.75
_SETTLED, _TOP, _WIDE = 0.95, 3, 0.2

ONE_AT_A_TIME = (
    "A low score does not rule out an effect through interactions with other inputs. Before "
    "holding an input constant, check its total index with a Sobol' design."
)


def _varying(table: Table) -> Array:
    columns = map(table.column, range(table.n_columns))
    return np.array([np.fmin.reduce(column) < np.fmax.reduce(column) for column in columns])


def _is_grid(table: Table) -> bool:
    """Whether there are several inputs, and each takes a few values equally often."""
    counts = (np.unique(table.column(j), return_counts=True)[1] for j in range(table.n_columns))
    regular = (len(each) <= np.sqrt(table.n_rows) and each.min() == each.max() for each in counts)
    return table.n_columns > 1 and all(regular)


def input_notes(table: Table) -> Iterator[str]:
    if len(constant := table.labels[~_varying(table)]):
        yield f"Constant in these runs, so their effect is unknown: {first_few(constant)}."
    if _is_grid(table):
        yield (
            "The runs form a regular grid, and these measures expect a random sample. On a grid, "
            "delta counts even a tiny effect in full, and the noise floor hides weak ones. "
            "Prefer the correlation ratio."
        )
    gaps = {j: int(np.isnan(table.column(j)).sum()) for j in table.suspect_columns()}
    if holed := [j for j, count in gaps.items() if count]:
        yield (
            f"{sum(gaps.values())} input value(s) are missing, in "
            f"{first_few(table.labels[holed])}. Those runs are left out for those inputs."
        )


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


def failure_note(failed: Array, names: str) -> str:
    count = f"{failed.sum()} of {len(failed)} runs ({failed.mean():.1%})"
    return f"{count} failed or are missing for {names}, and are left out."


def failure_notes(table: Table, outputs: Outputs, **settings: Any) -> Iterator[str]:
    patterns = failure_patterns(outputs)
    if len(patterns) > 5:
        failed = np.any([failed for failed, _ in patterns], axis=0)
        patterns = [(failed, "at least one output")]
    for failed, names in patterns:
        yield failure_note(failed, names)
        # One test sees failures in a narrow range of an input, and the other a gradual trend.
        tests = CorrelationRatio(nan_policy="omit"), HSIC(rank=True, nan_policy="omit")
        with collect_warnings():
            pvalues = [
                PermutationTest(test, correction="holm", **settings)
                .fit(table, failed)
                .adjusted_pvalues_
                for test in tests
            ]
        if len(causes := table.labels[np.min(pvalues, axis=0) < _FAILURE_LEVEL / len(tests)]):
            yield (
                f"Whether a run fails depends on {first_few(causes)}. The results for {names} "
                "describe only the runs that succeed, and may understate those inputs."
            )


def _strong_correlations(columns: list[Variable]) -> Array:
    """Which pairs of numeric columns have a rank correlation that is strong and not by chance."""
    scores = np.zeros((len(columns), columns[0].size))
    for row, column in zip(scores, columns, strict=True):
        if not column.categorical and (present := Rows.where(~column.missing())).index.size:
            row[present.index] = standardize(column.take(present).midranks())[0]
    lengths = np.linalg.norm(scores, axis=1).clip(min=1)
    chance = np.sqrt(2 * np.log(100 * len(columns) ** 2) / scores.shape[1])
    return np.abs(scores @ scores.T) / np.outer(lengths, lengths) > max(_STRONG_CORRELATION, chance)


def _strong_predictors(sample: Table, columns: list[Variable]) -> Array:
    """Which columns explain which others in any way, also categories and curves."""
    strong = np.zeros((len(columns), len(columns)), dtype=bool)
    for j, column in enumerate(columns):
        shared = np.array([np.sum(~(column.missing() | other.missing())) for other in columns])
        if len(usable := np.flatnonzero(shared >= 10)):
            target = _alone(Variable(column.values.astype(float), categorical=column.categorical))
            with collect_warnings():
                measure = CramerVonMises(nan_policy="omit").fit(
                    sample.part(usable.tolist()), target
                )
            noise = 12 / shared[usable] ** 0.8  # about five standard errors
            strong[j, usable] = measure.importances_ > np.maximum(_STRONG_XI, noise)
    return strong | strong.T


def _alone(output: Variable) -> Outputs:
    return Outputs([output], np.array(["y"], dtype=object))


def dependence_notes(table: Table, importances: Array, rng: np.random.Generator) -> Iterator[str]:
    leaders = np.sort(np.argsort(-importances, kind="stable")[:_MOST_PAIRED]).tolist()
    sample = table.part(leaders).take_rows(np.sort(rng.permutation(table.n_rows)[:_PAIRED_ROWS]))
    columns, names = sample.variables(), table.labels[leaders]
    strong = _strong_correlations(columns) | _strong_predictors(sample, columns)
    pairs = [pair for pair in combinations(range(len(names)), 2) if strong[pair]]
    if pairs:
        listed = "; ".join(f"{names[i]!r} and {names[j]!r}" for i, j in pairs[:5]) + (
            f"; {len(pairs) - 5} more pairs" * (len(pairs) > 5)
        )
        yield (
            f"Some inputs are strongly dependent: {listed}. An input may score only through its "
            "partner, and the two scores overlap."
        )


def variance_notes(table: Table, output: Variable, name: str, drivers: Array) -> Iterator[str]:
    count, share = (0, 0.0) if output.categorical else extreme_share(output.values)
    if count:
        finite = np.where(np.isfinite(output.values), output.values, np.nan)
        row = np.nanargmax(np.abs(finite - np.nanmedian(finite)))
        subject = (
            f"One run (row {row}, counting from 0) holds" if count == 1 else f"{count} runs hold"
        )
        yield (
            f"{subject} {share:.0%} of the variance of {name!r}. Trust rank measures such as "
            "delta there, not variance-based ones."
        )
    elif drivers.any() and not np.isinf(output.values).any():
        with collect_warnings():
            ratios = CorrelationRatio(nan_policy="omit").fit(
                table.part(np.flatnonzero(drivers).tolist()),
                _alone(output),
            )
        if (total := ratios.importances_.sum()) < _MOSTLY_ADDITIVE:
            yield (
                f"The drivers' first-order indices explain {total:.0%} of the variance of "
                f"{name!r}. The rest is left to interactions, or to noise and inputs that are not "
                "in the table."
            )


def settling_notes(bootstrap: Any, output: int, name: str, n_drivers: int) -> Iterator[str]:
    estimate = bootstrap.output_importances_[output]
    replicates = bootstrap.output_bootstrap_distribution_[output]
    order, names = np.argsort(-estimate, kind="stable"), bootstrap.measured_names_
    open_points = []
    for upper, lower in pairwise(order[: min(_TOP, max(n_drivers, 1)) + 1]):
        tied = np.array_equal(
            replicates[:, upper], replicates[:, lower]
        )  # as a group's members are
        if not tied and np.mean(replicates[:, upper] > replicates[:, lower]) < _SETTLED:
            open_points.append(f"{names[upper]!r} and {names[lower]!r} may yet change places")
    low, high = (end[output, order[0]] for end in bootstrap.output_confidence_interval_)
    if not open_points and high - low > max(_WIDE, estimate[order[0]] / 2):
        open_points.append(f"the interval of {names[order[0]]!r} is still wide")
    if open_points:
        yield (
            f"The top ranks for {name!r} have not settled: {'; '.join(open_points)}. More runs "
            "would decide, unless the effects are equal."
        )
