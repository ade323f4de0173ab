"""Reasons to doubt a ranking, each in plain words."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from ..core import Array, Outputs, Table, Variable, extreme_share, first_few, muted
from ..given_data import HSIC, CorrelationRatio, CramerVonMises
from ..inference import PermutationTest, top_stability

_FAILURE_LEVEL = 0.01
# Chatterjee's xi of two normals with a correlation of 0.5.
_STRONG_DEPENDENCE = 0.145
_MOST_PAIRED, _PAIRED_ROWS = 60, 2000
_MOSTLY_ADDITIVE = 0.75
_SETTLED, _TOP, _WIDE = 0.8, 3, 0.2

ONE_AT_A_TIME = (
    "A low score does not rule out an effect through interactions with other inputs. Before "
    "holding an input constant, check its total index with a Sobol' design."
)


def _varying(table: Table) -> Array:
    columns = map(table.column, range(table.n_columns))
    return np.array([np.fmin.reduce(column) < np.fmax.reduce(column) for column in columns])


def input_notes(table: Table) -> Iterator[str]:
    if len(constant := table.labels[~_varying(table)]):
        yield f"Constant in these runs, so their effect is unknown: {first_few(constant)}."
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
        with muted():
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


def dependence_notes(table: Table, importances: Array, rng: np.random.Generator) -> Iterator[str]:
    leaders = np.sort(np.argsort(-importances, kind="stable")[:_MOST_PAIRED]).tolist()
    sample = table.part(leaders).take_rows(np.sort(rng.permutation(table.n_rows)[:_PAIRED_ROWS]))
    columns, names = sample.variables(), table.labels[leaders]
    strength = np.zeros((len(columns), len(columns)))
    for j, column in enumerate(columns):
        shared = np.array([np.sum(~(column.missing() | other.missing())) for other in columns])
        if len(usable := np.flatnonzero(shared >= 10)):
            target = Variable(column.values.astype(float), categorical=column.categorical)
            with muted():
                measure = CramerVonMises(nan_policy="omit").fit(
                    sample.part(usable.tolist()), Outputs([target], names[[j]])
                )
            strength[j, usable] = measure.importances_ - 12 / shared[usable] ** 0.8  # its noise
    pairs = [
        (i, j)
        for i, j in combinations(range(len(names)), 2)
        if max(strength[i, j], strength[j, i]) > _STRONG_DEPENDENCE
    ]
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
        with muted():
            ratios = CorrelationRatio(nan_policy="omit").fit(
                table.part(np.flatnonzero(drivers).tolist()),
                Outputs([output], np.array([name], dtype=object)),
            )
        if (total := ratios.importances_.sum()) < _MOSTLY_ADDITIVE:
            yield (
                f"The drivers' first-order indices explain {total:.0%} of the variance of "
                f"{name!r}. The rest is left to interactions, or to noise and inputs that are not "
                "in the table."
            )


def settling_notes(bootstrap: Any, output: int, name: str, n_drivers: int) -> Iterator[str]:
    estimate, replicates = (
        bootstrap.output_importances_[output],
        bootstrap.output_bootstrap_distribution_[output],
    )
    top = min(_TOP, max(n_drivers, 1), len(estimate))
    # Members of a group are tied by definition, so one of them stands for it.
    _, distinct = np.unique(np.nan_to_num(replicates), axis=1, return_index=True)
    stability = min(
        top_stability(estimate[distinct], replicates[:, distinct], t) for t in range(1, top + 1)
    )
    low, high = (end[output] for end in bootstrap.output_confidence_interval_)
    best = int(estimate.argmax())
    if stability < _SETTLED or high[best] - low[best] > max(_WIDE, estimate[best] / 2):
        leaders = bootstrap.summary()["feature"][np.argsort(-estimate, kind="stable")[: top + 1]]
        yield (
            f"The top ranks for {name!r} have not settled: {first_few(leaders)} may yet change "
            "places. More runs would decide, unless their effects are equal."
        )
