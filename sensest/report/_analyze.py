"""Several measures, their intervals and tests, and their diagnostics, in one call."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import clone
from tqdm.auto import tqdm

from ..core import (
    TARGET_TYPES,
    Array,
    ColumnMeasure,
    Sample,
    Sampling,
    Seed,
    as_generator,
    check_between,
    check_choice,
    check_draws,
    check_inputs_finite,
    check_structure,
    check_workers,
    collect_warnings,
    count_rows,
    read_metadata,
    read_sample,
    without_rounding,
)
from ..inference import Bootstrap, FitArguments, PermutationTest, adjust_pvalues, combine_pvalues
from . import _findings as findings
from ._accounts import growth
from ._finishing import (
    Grower,
    add_totals,
    definitions,
    featured_outputs,
    narrate,
    recordable_seed,
    sample_record,
)
from ._measures import described, read_measures
from ._report import Report
from ._sections import TOTAL_EFFECT
from ._totals import TotalEffects


def _drivers(results: dict[str, Any], alpha: float) -> tuple[dict[str, Array], Array]:
    """The inputs that some measure shows to matter at level `alpha`: by output, and for all."""

    def significant(rows: list[Array]) -> Array:
        return adjust_pvalues(combine_pvalues(np.array(rows)), "holm") <= alpha

    pvalues: dict[str, list[Array]] = {}
    for result in results.values():
        for name, row in zip(result.output_names_, result.estimator_.output_pvalues_, strict=True):
            pvalues.setdefault(name, []).append(row)
    overall = significant([result.estimator_.pvalues_ for result in results.values()])
    return {name: significant(rows) for name, rows in pvalues.items()}, overall


def _output_notes(
    sample: Sample,
    results: dict[str, Any],
    drivers: dict[str, Array],
    nan_policy: str,
    kept: Array | None,
    explained: Collection[str],
) -> Iterator[tuple[str, bool]]:
    """Each note, and whether it is a doubt. Total effects have `explained` some outputs."""
    is_featured, n_extreme = bool(featured_outputs(sample.outputs.names)), 0
    for output, name in enumerate(sample.outputs.names):
        lead = next((result for result in results.values() if name in result.output_names_), None)
        if (
            lead is None
            or not lead.output_importances_[number := list(lead.output_names_).index(name)].any()
        ):
            continue
        extreme = list(findings.extreme_notes(sample, output, kept))
        if extreme and (is_featured or (n_extreme := n_extreme + 1) <= 2):
            yield extreme[0], True
        if is_featured:
            label = next(label for label, result in results.items() if result is lead)
            notes = list(
                findings.settling_notes(lead, number, name, int(drivers[name].sum()), label)
            )
            if not extreme and name not in explained:
                notes[:0] = findings.interaction_notes(sample, output, drivers[name], nan_policy)
            yield from ((note, False) for note in notes)


def _grower(measure: Any, sample: Sample, level: float, seed: int) -> Grower:
    def grow(columns: list[int]) -> tuple[Array, Array] | None:
        # A measure of one column at a time need not see the others.
        is_alone = isinstance(measure, ColumnMeasure) and not getattr(
            measure, "feature_groups", None
        )
        is_alone = is_alone and str(measure.categorical_features) == "from_dtype"
        table = sample.table.part(columns) if is_alone else sample.table
        found = growth(measure, FitArguments(table, sample.outputs, sample.sampling), level, seed)
        return found if found is None or is_alone else (found[0], found[1][:, :, columns])

    return grow


def _structure(
    sample: Sample, nan_policy: str, may_group: bool
) -> tuple[Sample, list[Any], list[str]]:
    """The sample, with its replicates in groups if it may have them; the other findings; notes."""
    found, notes = check_structure(sample, nan_policy), []
    for finding in found:
        if finding.kind in ("classes", "text"):
            raise ValueError(finding.message)
        if may_group and finding.points is not None:
            groups = Sampling.of(None, finding.points).groups
            grouped = replace(sample, sampling=replace(sample.sampling, groups=groups))
            n_points = int(finding.points.max()) + 1
            notes = [findings.replicate_note(grouped, n_points, finding.others)]
            sample, found = grouped, check_structure(grouped, nan_policy)
    return sample, found, notes


def _fit_measures(
    chosen: dict[str, Any], sample: Sample, alpha: float, settings: dict[str, Any], bar: Any
) -> tuple[dict[str, Any], list[str]]:
    """Each measure with its tests and intervals, and their warnings."""
    data, metadata = (sample.table, sample.outputs), sample.sampling.metadata
    shared = {name: settings[name] for name in ("n_jobs", "random_state")}
    results = {}
    with collect_warnings() as messages:
        for label, measure in chosen.items():
            bar.set_description(label)
            test = PermutationTest(measure, alpha=alpha, **shared)
            results[label] = Bootstrap(test, **settings).fit(*data, **metadata)
            bar.update()
    return results, [finding.message for finding in messages]


def analyze(
    X: Any,
    y: Any,
    measures: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    distributions: Any = None,
    categorical_features: Any = "from_dtype",
    target_type: str = "auto",
    nan_policy: str = "omit",
    n_resamples: int = 100,
    confidence_level: float = 0.95,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Seed = 0,
) -> Report:
    """Find which inputs drive each output, how sure that is, and what may make it wrong.

    Parameters
    ----------
    X : array-like or data frame of shape (n_samples, n_features)
    y : array-like or data frame of shape (n_samples,) or (n_samples, n_outputs)
    measures : str, measure, or a list or dict of them, optional
        Given-data measures, or names such as "delta", "ks" and "hsic". The first one orders the
        tables. By default "delta", "kuiper", "correlation_ratio" and "total_effect", which comes
        from a surrogate of the runs.
    sample_weight : array-like of shape (n_samples,), optional
        Probability weights, as for a measure's `fit`. Every result and note follows them.
    groups : array-like of shape (n_samples,), optional
        Rows with one label are not independent, and are resampled and shuffled together. By
        default, replicates are grouped where a column's values identify their points. A label
        for each row, such as `range(n_samples)`, turns that off.
    distributions : list, dict or Nataf, optional
        The inputs' true law, for the total effects. By default it is learned from X.
    categorical_features : "from_dtype", or list of names or numbers, or mask
    target_type : {"auto", "categorical", "numeric"}, default="auto"
    nan_policy : {"omit", "keep", "raise"}, default="omit"
        Failed runs and missing values are left out and counted, or refused. With "keep", a
        missing input is a value of its own. If one of the measures has "keep", all get it.
    n_resamples : int, default=100
    confidence_level : float, default=0.95
    alpha : float, default=0.05
        The chance, for each output, of naming any driver that has no effect.
    n_jobs : int, optional
    verbose : int, default=0
        1 shows a progress bar.
    random_state : None, int, RandomState or Generator, default=0
        Fixed by default, so that a report can be repeated.

    Returns
    -------
    Report
        It prints, shows in a notebook, and writes CSV, JSON and HTML. The measures' warnings
        are among its `notes`.

    Examples
    --------
    >>> from sensest import analyze, datasets
    >>> X, y = datasets.ishigami().sample(2000, random_state=0)
    >>> analyze(X, y, ["delta", "correlation_ratio"], n_resamples=20).drivers
    {'y0': ['x1', 'x0', 'x2']}
    """
    chosen, wants_totals = read_measures(measures)
    if distributions is not None and not wants_totals:
        raise ValueError(
            'distributions serve only the total effects. Add "total_effect" to the measures.'
        )
    if nan_policy == "omit" and any(
        getattr(m, "nan_policy", None) == "keep" for m in chosen.values()
    ):
        nan_policy = "keep"
    check_choice("target_type", target_type, TARGET_TYPES)
    check_workers(n_jobs, verbose)
    check_draws("n_resamples", n_resamples, 2)
    check_between("confidence_level", confidence_level, 0, 1)
    check_between("alpha", alpha, 0, 1)
    rng = as_generator(seed := recordable_seed(random_state))
    with collect_warnings() as read:
        sample = read_sample(
            X, y, categorical_features, target_type, sample_weight=sample_weight, groups=groups
        )
    doubts = [finding.message for finding in read]
    kept, n_given = None, sample.n_rows
    if sample_weight is not None:
        kept = read_metadata(None, n_given := count_rows(sample_weight), sample_weight, None)[0]
    check_inputs_finite(sample.table, nan_policy)
    sample = replace(sample, table=without_rounding(sample.table).presorted(n_jobs))
    sample, found, notes = _structure(sample, nan_policy, may_group=groups is None)
    table, outputs = sample.table, sample.outputs
    # A code leads, since it spoils all else.
    notes[:0] = [finding.message for finding in found if finding.kind == "code"] + doubts
    doubts += [finding.message for finding in found]
    notes += doubts
    if measures is None and any(np.isinf(output.values).any() for output in outputs.variables):
        del chosen["correlation_ratio"]
        notes.append("The correlation ratio is left out, since an output has infinite values.")
    shared: dict[str, Any] = {"n_jobs": n_jobs, "random_state": int(rng.integers(2**63))}
    settings = shared | {"n_resamples": n_resamples, "confidence_level": confidence_level}
    chosen = {
        label: clone(m).set_params(nan_policy=nan_policy, n_jobs=n_jobs)
        for label, m in chosen.items()
    }
    with collect_warnings():  # plain fits are cheap, and refuse bad data before the long work
        for measure in chosen.values():
            measure.fit(table, outputs, **sample.sampling.metadata)
    with tqdm(total=len(chosen) + 1 + wants_totals, disable=not verbose, unit="step") as bar:
        results, raised = _fit_measures(chosen, sample, alpha, settings, bar)
        drivers, overall = _drivers(results, alpha)
        largest = np.max([r.output_importances_.max(axis=0) for r in results.values()], axis=0)
        dependence, is_dependent = findings.dependence_notes(sample, largest, rng)
        featured = featured_outputs(outputs.names)
        totals = TotalEffects(sample, distributions, is_dependent, nan_policy, featured, settings)
        shares = {}
        if wants_totals:
            bar.set_description("total effects")
            shares = totals.find({finding.kind for finding in found})
            bar.update()
        bar.set_description("checks")
        explained = [name for name, own in shares.items() if not own.is_poor]
        said = [
            *findings.failure_notes(sample, nan_policy, **shared),
            *((note, False) for note in findings.input_notes(table, nan_policy)),
            *((note, True) for note in dependence),
            *_output_notes(sample, results, drivers, nan_policy, kept, explained),
        ]
        said += [(note, True) for note in findings.unsaid([*raised, *totals.doubts], said)]
        notes += [*(note for note, _ in said), *totals.notes]
        notes += [findings.ONE_AT_A_TIME] * (not wants_totals)
        report = Report(dict(results), table.n_rows, list(dict.fromkeys(notes)), drivers)
        report._doubts = [*doubts, *(note for note, is_doubt in said if is_doubt)]
        add_totals(report, shares)
        grow = _grower(
            next(iter(chosen.values())), sample, confidence_level, shared["random_state"]
        )
        narrate(report, sample, shares, grow, overall)
        bar.update()
    options = {
        "measures": [*map(described, chosen, chosen.values()), *[TOTAL_EFFECT] * wants_totals],
        "n_resamples": n_resamples,
        "confidence_level": confidence_level,
        "alpha": alpha,
        "nan_policy": nan_policy,
    }
    given = {"target_type": target_type, "categorical_features": categorical_features}
    options |= {k: v for k, v in given.items() if str(v) not in ("auto", "from_dtype")}
    options |= {} if distributions is None else {"distributions": "given"}
    report.record = sample_record(sample, n_given, options, seed)
    report._definitions = definitions(report.results, has_totals=bool(shares))
    return report
