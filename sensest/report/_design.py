"""A report on a design that was run elsewhere."""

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
    Variable,
    collect_warnings,
    read_outputs,
    read_table,
)
from ..inference import Bootstrap, FitArguments
from . import _findings as findings
from ._accounts import growth
from ._finishing import definitions, featured_outputs, narrate, recordable_seed, sample_record
from ._report import Report
from ._totals import Shares, add_fixing_curves

# A limit on the work: a surrogate of more runs is not trained again to show its convergence.
_MOST_REFITTED = 2000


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


def _shares(bootstrap: Any, sample: Sample, is_sound: bool) -> dict[str, Shares]:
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
        add_fixing_curves(good, featured_outputs(names), bootstrap.confidence_level)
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
        random_state=(seed := recordable_seed(random_state)),
    )
    with collect_warnings() as messages:
        fitted = bootstrap.fit(design, outputs).estimator_
        read, sample = read_outputs(outputs, "numeric"), _runs_of(fitted)
    doubts = [f.message for f in messages]
    remarks = [n for n in bootstrap.summary().notes if not n.startswith("The indices are shares")]
    patterns = findings.failure_patterns(read)[: findings.LISTED]
    notes = [*doubts, *remarks, *(findings.failure_note(*pattern) for pattern in patterns)]
    doubts += [note for note in remarks if "does not explain" in note or "may be run-to" in note]
    names = bootstrap.output_names_
    clear = _is_clear(bootstrap.output_importances_, bootstrap.output_confidence_interval_.low)
    for number, name in enumerate(featured_outputs(names)):
        if bootstrap.output_importances_[number].any():
            notes += findings.settling_notes(bootstrap, number, name, int(clear[number].sum()))
    results = {label or type(measure).__name__.lower(): bootstrap}
    drivers = dict(zip(names, clear, strict=True))
    report = Report(results, read.n_rows, list(dict.fromkeys(notes)), drivers)
    report._doubts = doubts

    def grow(columns: list[int]) -> tuple[Array, Array] | None:
        if fitted._training is None:
            found = growth(
                FrozenEstimator(fitted), FitArguments(None, None, Sampling()), confidence_level, 0
            )
        elif sample.n_rows <= _MOST_REFITTED:
            data = FitArguments(sample.table, sample.outputs, sample.sampling)
            found = growth(clone(fitted), data, confidence_level, 0, n_sizes=2)
        else:
            return None
        return found and (found[0], found[1][:, :, columns])

    with collect_warnings():
        is_sound = not any(map(findings.spoils_fixing, doubts))
        overall = _is_clear(bootstrap.importances_, bootstrap.confidence_interval_.low)
        narrate(report, sample, _shares(bootstrap, sample, is_sound), grow, overall)
    if report._overview is None:  # each output's part says so
        report.notes = [note for note in report.notes if not note.startswith("No surrogate expl")]
    shown = clone(measure).set_params(distributions=None)
    options = {
        "measure": " ".join(repr(shown).split()),
        "n_resamples": n_resamples,
        "confidence_level": confidence_level,
    }
    report.record = sample_record(sample, read.n_rows, options, seed)
    report._definitions = definitions(results)
    return report
