"""Several measures, their intervals and tests, and their diagnostics, in one call."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import clone
from tqdm.auto import tqdm

from ..core import (
    TARGET_TYPES,
    Array,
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
    failure_codes,
    read_metadata,
    read_outputs,
    read_sample,
    without_rounding,
)
from ..inference import Bootstrap, PermutationTest, adjust_pvalues, combine_pvalues
from . import _findings as findings
from ._measures import DEFAULT_MEASURES, read_measures
from ._report import Report


def _drivers(results: dict[str, Any], alpha: float) -> dict[str, Array]:
    """By output, the inputs that some measure shows to matter, at an overall level `alpha`."""
    pvalues: dict[str, list[Array]] = {}
    for result in results.values():
        for name, row in zip(result.output_names_, result.estimator_.output_pvalues_, strict=True):
            pvalues.setdefault(name, []).append(row)
    return {
        name: adjust_pvalues(combine_pvalues(np.array(rows)), "holm") <= alpha
        for name, rows in pvalues.items()
    }


def _output_notes(
    sample: Sample,
    results: dict[str, Any],
    drivers: dict[str, Array],
    nan_policy: str,
    kept: Array | None,
) -> Iterator[str]:
    for output, name in enumerate(sample.outputs.names):
        lead = next((result for result in results.values() if name in result.output_names_), None)
        if (
            lead is not None
            and lead.output_importances_[number := list(lead.output_names_).index(name)].any()
        ):
            yield from findings.variance_notes(sample, output, drivers[name], nan_policy, kept)
            yield from findings.settling_notes(lead, number, name, int(drivers[name].sum()))


def _structure_notes(sample: Sample, nan_policy: str, may_group: bool) -> tuple[Sample, list[str]]:
    """The sample, with its replicates in groups if it may have them, and what its rows show."""
    found, notes = check_structure(sample, nan_policy), []
    for replicates in found if may_group else ():
        if replicates.points is not None:
            groups = Sampling.of(None, replicates.points).groups
            grouped = replace(sample, sampling=replace(sample.sampling, groups=groups))
            n_points = int(replicates.points.max()) + 1
            notes = [findings.replicate_note(grouped, n_points, replicates.others)]
            sample, found = grouped, check_structure(grouped, nan_policy)
    # A code leads, since it spoils all else. Its second mention goes with the other repeats.
    codes = [finding.message for finding in found if finding.kind == "code"]
    return sample, [*codes, *notes, *(finding.message for finding in found)]


def analyze(
    X: Any,
    y: Any,
    measures: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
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
        tables. By default "delta", "kuiper" and "correlation_ratio".
    sample_weight : array-like of shape (n_samples,), optional
        Probability weights, as for a measure's `fit`. Every result and note follows them.
    groups : array-like of shape (n_samples,), optional
        Rows with one label are not independent, and are resampled and shuffled together. By
        default, replicates are grouped where a column's values identify their points. A label
        for each row, such as `range(n_samples)`, turns that off.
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
    chosen = read_measures(DEFAULT_MEASURES if measures is None else measures)
    if nan_policy == "omit" and any(
        getattr(m, "nan_policy", None) == "keep" for m in chosen.values()
    ):
        nan_policy = "keep"
    check_choice("target_type", target_type, TARGET_TYPES)
    check_workers(n_jobs, verbose)
    check_draws("n_resamples", n_resamples, 2)
    check_between("confidence_level", confidence_level, 0, 1)
    check_between("alpha", alpha, 0, 1)
    rng = as_generator(random_state)
    sample = read_sample(
        X, y, categorical_features, target_type, sample_weight=sample_weight, groups=groups
    )
    kept = None
    if sample_weight is not None:
        kept = read_metadata(None, count_rows(sample_weight), sample_weight, None)[0]
    check_inputs_finite(sample.table, nan_policy)
    sample = replace(sample, table=without_rounding(sample.table).presorted(n_jobs))
    sample, notes = _structure_notes(sample, nan_policy, may_group=groups is None)
    table, outputs, metadata = sample.table, sample.outputs, sample.sampling.metadata
    if measures is None and any(np.isinf(output.values).any() for output in outputs.variables):
        del chosen["correlation_ratio"]
        notes.append("The correlation ratio is left out, since an output has infinite values.")
    settings: dict[str, Any] = {"n_jobs": n_jobs, "random_state": int(rng.integers(2**63))}
    chosen = {
        label: clone(m).set_params(nan_policy=nan_policy, n_jobs=n_jobs)
        for label, m in chosen.items()
    }
    with (
        collect_warnings() as raised
    ):  # plain fits are cheap, and refuse bad data before the long work starts
        for measure in chosen.values():
            measure.fit(table, outputs, **metadata)
    results = {}
    with tqdm(total=len(chosen) + 1, disable=not verbose, unit="step") as bar:
        for label, measure in chosen.items():
            bar.set_description(label)
            test = PermutationTest(measure, alpha=alpha, **settings)
            bootstrap = Bootstrap(
                test, n_resamples=n_resamples, confidence_level=confidence_level, **settings
            )
            with collect_warnings() as messages:
                results[label] = bootstrap.fit(table, outputs, **metadata)
            raised += messages
            bar.update()
        bar.set_description("checks")
        drivers = _drivers(results, alpha)
        largest = np.max(
            [result.output_importances_.max(axis=0) for result in results.values()], axis=0
        )
        notes += findings.failure_notes(sample, nan_policy, **settings)
        notes += findings.input_notes(table, nan_policy)
        notes += findings.dependence_notes(sample, largest, rng)
        notes += _output_notes(sample, results, drivers, nan_policy, kept)
        bar.update()
    notes = list(dict.fromkeys([*notes, *raised, findings.ONE_AT_A_TIME]))
    return Report(results, table.n_rows, notes, drivers)


def analyze_design(
    measure: Any,
    design: Any,
    outputs: Any,
    *,
    label: str | None = None,
    n_resamples: int = 200,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Seed = 0,
) -> Report:
    """Report on a design that was run elsewhere, leaving failed runs out.

    Parameters
    ----------
    measure : estimator
        A model-based measure whose model is "precomputed", or "auto" for plain rows.
    design : array-like or data frame of shape (n_runs, n_features)
    outputs : array-like or data frame of shape (n_runs,) or (n_runs, n_outputs)
        NaN for a run that failed or is still to do.
    label : str, optional
        The measure's name in the report.
    n_resamples : int, default=200
    confidence_level : float, default=0.95
    n_jobs : int, optional
    verbose : int, default=0
    random_state : None, int, RandomState or Generator, default=0

    Returns
    -------
    Report
        With intervals, and no p-values.

    Examples
    --------
    >>> from sensest import Sobol, analyze_design, datasets
    >>> problem = datasets.ishigami()
    >>> study = Sobol("precomputed", distributions=problem.marginals, random_state=0)
    >>> design = study.make_design()
    >>> analyze_design(study, design, problem.function(design)).drivers
    {'y0': ['X1', 'X2', 'X3']}
    """
    bootstrap = Bootstrap(
        clone(measure).set_params(nan_policy="omit"),
        n_resamples=n_resamples,
        confidence_level=confidence_level,
        n_jobs=n_jobs,
        verbose=verbose,
        random_state=random_state,
    )
    with collect_warnings() as messages:
        bootstrap.fit(design, outputs)
    read = read_outputs(outputs, "numeric")
    patterns = findings.failure_patterns(read)[: findings.LISTED]
    codes = [finding.message for finding in failure_codes(read)]
    notes = [
        *codes,
        *messages,
        *bootstrap.summary().notes,
        *(findings.failure_note(*p) for p in patterns),
    ]
    # An index that is 0 but for rounding can have an interval of the same size. The limit is a
    # choice, far above double precision and far below any effect that a design resolves.
    clear = bootstrap.output_confidence_interval_.low > 1e-9 * bootstrap.output_importances_.max(
        axis=1, keepdims=True
    )
    drivers = dict(zip(bootstrap.output_names_, clear, strict=True))
    for number, name in enumerate(bootstrap.output_names_):
        if bootstrap.output_importances_[number].any():
            notes += findings.settling_notes(bootstrap, number, name, int(clear[number].sum()))
    if hasattr(bootstrap.estimator_, "output_model_score_"):
        notes += findings.surrogate_notes(bootstrap)
    return Report(
        {label or type(measure).__name__.lower(): bootstrap},
        read.n_rows,
        list(dict.fromkeys(notes)),
        drivers,
    )
