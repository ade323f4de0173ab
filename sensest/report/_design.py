"""A report on a design that was run elsewhere."""

from typing import Any

import numpy as np
from sklearn import clone
from sklearn.frozen import FrozenEstimator

from ..core import (
    Array,
    Finding,
    Outputs,
    Sample,
    Sampling,
    Seed,
    Variable,
    check_flag,
    collect_warnings,
    read_outputs,
    read_table,
    without_failure_codes,
)
from ..execution import is_automatic
from ..inference import Bootstrap, FitArguments
from . import _findings as findings
from ._accounts import growth
from ._finishing import definitions, featured_outputs, narrate, recordable_seed, sample_record
from ._report import Report
from ._totals import Shares, add_fixing_curves

# A limit on the work: a surrogate of more runs is not trained again to show its convergence.
_MOST_REFITTED = 2000
# After these findings a small index may be false, so nothing is called fixable.
_SPOIL_FIXING = frozenset({"coverage", "extreme_values", "rare_event", "unstable_surrogate"})


def _is_doubt(finding: Finding) -> bool:
    return finding.is_warning or finding.action == "widened"


def _runs_of(measure: Any) -> Sample:
    """The rows behind the indices, in the measure's order of columns, with blocks as groups."""
    if (training := measure._training) is not None:
        table = training.X
        if (names := measure._inputs.joint.names) is not None and table.names is not None:
            table = table.part([list(table.names).index(name) for name in names])
        return Sample(table, training.y, training.sampling)
    runs = measure._runs
    blocks, rows = np.arange(runs.design.n_base).repeat(runs.design.block_size), runs.design.rows()
    values = np.where(np.isfinite(runs.values), runs.values, np.nan)
    outputs = Outputs([Variable(y.copy()) for y in values.T], runs.names)
    joint = runs.inputs.joint
    columns = (
        x if marginal.categories is None else x.astype(str)  # labels may be of mixed types
        for marginal, x in zip(joint.marginals, joint.decode_columns(rows), strict=True)
    )
    table = read_table(dict(zip(joint.labels, columns, strict=True)))
    return Sample(table, outputs, Sampling.of(None, blocks))


def _n_copies(measure: Any) -> int:
    return 2 if measure._training is None and measure._runs.repeats is not None else 1


def _shares(bootstrap: Any, sample: Sample, is_sound: bool, noisy: bool) -> dict[str, Shares]:
    measure, names = bootstrap.estimator_, bootstrap.output_names_
    if not (hasattr(measure, "total_order_") or hasattr(measure, "upper_bound_")):
        return {}
    unknown = findings.constant_inputs(sample.table)
    shares = {
        name: Shares(bootstrap, j, unknown=unknown)
        for j, name in enumerate(names)
        if measure.estimates_.deviations[j] > 0
    }
    if is_sound:
        good = [(name, own) for name, own in shares.items() if not own.is_poor]
        add_fixing_curves(good, featured_outputs(names), bootstrap.confidence_level, noisy)
    return shares


def _is_clear(importances: Array, low: Array) -> Array:
    # An index that is 0 but for rounding can have an interval of the same size. The limit is a
    # choice, far above double precision and far below any effect that a design resolves.
    return low > 1e-9 * importances.max(axis=-1, keepdims=True)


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
    bootstrap = Bootstrap(
        clone(measure).set_params(nan_policy="omit"),
        n_resamples=n_resamples,
        confidence_level=confidence_level,
        n_jobs=n_jobs,
        verbose=verbose,
        random_state=(seed := recordable_seed(random_state)),
    )
    with collect_warnings() as found:
        fitted = bootstrap.fit(design, outputs).estimator_
    with collect_warnings():  # the fit has said it
        read = without_failure_codes(read_outputs(outputs, "numeric"), "omit")
        sample = _runs_of(fitted)
    patterns = findings.failure_patterns(read)[: findings.LISTED]
    said = {finding.message for finding in found}
    if is_automatic(fitted.model):  # each output's part says how much the surrogate explains
        said.update(fitted.resampling_plan().notes)
    notes = [remark for remark in bootstrap.summary().notes if remark not in said]
    notes += [findings.failure_note(*pattern) for pattern in patterns]
    names = bootstrap.output_names_
    clear = _is_clear(bootstrap.output_importances_, bootstrap.output_confidence_interval_.low)
    for number, name in enumerate(featured_outputs(names)):
        if bootstrap.output_importances_[number].any():
            notes += findings.settling_notes(bootstrap, number, name, int(clear[number].sum()))
    results = {label or type(measure).__name__.lower(): bootstrap}
    drivers = dict(zip(names, clear, strict=True))
    report = Report(results, read.n_rows, notes, drivers, findings=found)
    report._doubts = [finding.message for finding in found if _is_doubt(finding)]

    def grow(columns: list[int]) -> tuple[Array, Array] | None:
        if fitted._training is None:
            curve = growth(
                FrozenEstimator(fitted), FitArguments(None, None, Sampling()), confidence_level, 0
            )
        elif sample.n_rows <= _MOST_REFITTED:
            data = FitArguments(sample.table, sample.outputs, sample.sampling)
            curve = growth(clone(fitted), data, confidence_level, 0, n_sizes=2)
        else:
            return None
        return curve and (curve[0], curve[1][:, :, columns])

    with collect_warnings():
        is_sound = _SPOIL_FIXING.isdisjoint(finding.code for finding in found)
        overall = _is_clear(bootstrap.importances_, bootstrap.confidence_interval_.low)
        narrate(report, sample, _shares(bootstrap, sample, is_sound, noisy), grow, overall)
    if report._overview is None:  # each output's part says so
        poor = {finding.message for finding in found if finding.code == "poor_fit"}
        report.notes = [note for note in report.notes if note not in poor]
    shown = clone(measure).set_params(distributions=None)
    options = {
        "measure": " ".join(repr(shown).split()),
        "n_resamples": n_resamples,
        "confidence_level": confidence_level,
    }
    if noisy:
        options["noisy"] = True
    # A design that was run twice is listed once.
    report.record = sample_record(sample, read.n_rows // _n_copies(fitted), options, seed)
    report._definitions = definitions(results)
    return report
