"""A report on a design that was run elsewhere."""

from functools import partial
from typing import Any

import numpy as np
from sklearn import clone
from sklearn.frozen import FrozenEstimator

from ..core import (
    Array,
    Outputs,
    Sample,
    Sampling,
    Seed,
    check_flag,
    collect_warnings,
    read_outputs,
    read_table,
    without_failure_codes,
)
from ..distributions import is_learned
from ..execution import is_automatic
from ..inference import Bootstrap, FitArguments
from ..model_based import Emulator
from ..surrogates import follows_law
from . import _checks as checks
from ._answers import Convergence, Study
from ._builder import (
    build_report,
    drop_poor_fit_notes,
    on_fewer_runs,
    record_of_runs,
    recordable_seed,
)
from ._report import Report
from ._sections import featured_outputs
from ._shares import Shares, add_fixing_curves

# It would take too long to train a surrogate of more runs again, only to show its convergence.
_MOST_REFITTED = 2000
# So many runs of a surrogate stand for those that are no sample. They are too many to be refitted.
_SIMULATED_RUNS = 8192
# After these findings a small index may be false, so nothing is called fixable.
_SPOIL_FIXING = frozenset({"coverage", "extreme_values", "rare_event", "unstable_surrogate"})


def _runs_of(measure: Any) -> Sample:
    """The rows behind the indices, in the measure's order of columns, with blocks as groups."""
    training, runs = measure.source.training, measure.source.runs
    joint = measure.source.inputs.joint
    if training is not None:
        table = training.X
        if joint.names is not None and table.names is not None:
            table = table.part([list(table.names).index(name) for name in joint.names])
        return Sample(table, training.y, training.sampling)
    blocks, rows = np.arange(runs.design.n_base).repeat(runs.design.block_size), runs.design.rows()
    values = np.where(np.isfinite(runs.values), runs.values, np.nan)
    outputs = Outputs.of(values, runs.names)
    columns = (
        x if marginal.categories is None else x.astype(str)  # labels may be of mixed types
        for marginal, x in zip(joint.marginals, joint.decode_columns(rows), strict=True)
    )
    table = read_table(dict(zip(joint.labels, columns, strict=True)))
    return Sample(table, outputs, Sampling.of(None, blocks))


def _shares(bootstrap: Any, sample: Sample, is_sound: bool, noisy: bool) -> dict[str, Shares]:
    measure, names = bootstrap.estimator_, bootstrap.output_names_
    if not (hasattr(measure, "total_order_") or hasattr(measure, "upper_bound_")):
        return {}
    unknown = checks.constant_inputs(sample.table)
    shares = {
        name: Shares(bootstrap, j, unknown=unknown)
        for j, name in enumerate(names)
        if measure.estimates_.deviations[j] > 0
    }
    if is_sound:
        add_fixing_curves(list(shares.values()), bool(featured_outputs(names)), noisy)
    return shares


def _is_clear(importances: Array, low: Array) -> Array:
    """An index that is 0 but for rounding can have an interval of the same tiny size."""
    return low > 1e-9 * importances.max(axis=-1, keepdims=True)


def _convergence(
    measure: Any, sample: Sample, level: float, columns: list[int]
) -> Convergence | None:
    if measure.source.training is None:
        no_data = FitArguments(None, None, Sampling())
        return on_fewer_runs(FrozenEstimator(measure), no_data, level, 0, columns)
    if sample.n_rows > _MOST_REFITTED:
        return None
    data = FitArguments(sample.table, sample.outputs, sample.sampling)
    return on_fewer_runs(clone(measure), data, level, 0, columns, n_sizes=2)


def analyze_design(
    measure: Any,
    design: Any,
    outputs: Any,
    *,
    label: str | None = None,
    noisy: bool = False,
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
    noisy : bool, default=False
        For plain rows, as in `analyze`.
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
    check_flag("noisy", noisy)
    random_state = recordable_seed(random_state)
    result = Bootstrap(
        clone(measure).set_params(nan_policy="omit"),
        n_resamples=n_resamples,
        confidence_level=confidence_level,
        n_jobs=n_jobs,
        verbose=verbose,
        random_state=random_state,
    )
    with collect_warnings() as findings:
        fitted = result.fit(design, outputs).estimator_
    with collect_warnings():  # The fit has found it all.
        given = without_failure_codes(read_outputs(outputs, "numeric"), "omit")
        sample, names, emulator = _runs_of(fitted), result.output_names_, None
        shown = sample
        source, has_chosen = fitted.source, any(f.code == "chosen_runs" for f in findings)
        if has_chosen or (source.has_surrogate and not follows_law(sample, measure.distributions)):
            # The runs' own distribution and curves would be those of where they were placed.
            emulator = Emulator.around(
                source.model, source.inputs, source.training.sample, measure.distributions, 0
            )
            shown = emulator.sample(0, _SIMULATED_RUNS)
        clear = _is_clear(result.output_importances_, result.output_confidence_interval_.low)
        drivers = dict(zip(names, clear, strict=True))
        # Each output's own part says how much a surrogate explains.
        told_there = fitted.resampling_plan().notes if is_automatic(fitted.model) else ()
        notes = [note for note in result.summary().notes if note not in told_there]
        patterns = checks.failure_patterns(given)[: checks.LISTED]
        notes += [checks.failure_note(*pattern) for pattern in patterns]
        options = {
            "measure": " ".join(repr(clone(measure).set_params(distributions=None)).split()),
            "distributions": None if is_learned(measure.distributions) else "given",
            "n_resamples": n_resamples,
            "confidence_level": confidence_level,
            "noisy": noisy or None,
        }
        n_given = given.n_rows
        if fitted.source.training is None and fitted.source.runs.repeats is not None:
            n_given //= 2  # A design that was run twice is listed once.
        is_sound = _SPOIL_FIXING.isdisjoint(finding.code for finding in findings)
        study = Study(
            sample=shown,
            n_runs=given.n_rows,
            results={label or type(measure).__name__.lower(): result},
            is_driver=drivers,
            is_overall_driver=_is_clear(result.importances_, result.confidence_interval_.low),
            shares=_shares(result, sample, is_sound, noisy),
            share_labels=(),
            convergence=partial(_convergence, fitted, shown, confidence_level),
            emulator=emulator,
            is_simulated=emulator is not None,
            findings=findings,
            notes=notes,
            record=record_of_runs(sample, n_given, options, random_state),
        )
        report = build_report(study)
    if emulator is not None and report.outputs is not None:  # The real runs are the ones to count.
        failed = np.array([y.missing().sum() for y in given.variables])
        report.outputs.update(runs=given.n_rows - failed, failed=failed)
    report._doubts = [f.message for f in findings if f.is_warning or f.action == "widened"]
    if featured_outputs(names):
        drop_poor_fit_notes(report, findings)
    return report
