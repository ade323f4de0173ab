"""Several measures, their intervals and tests, and their diagnostics, in one call."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import clone
from tqdm.auto import tqdm

from ..core import (
    SAMPLE_CODES,
    TARGET_TYPES,
    Array,
    ColumnMeasure,
    Sample,
    Seed,
    also_ignoring,
    as_generator,
    bad_option,
    check_between,
    check_choice,
    check_draws,
    check_flag,
    check_inputs_finite,
    check_workers,
    collect_warnings,
    count_rows,
    examine,
    first_few,
    informatively_missing_columns,
    note,
    read_metadata,
    read_sample,
    take_rows,
)
from ..execution import is_automatic, needs_training
from ..inference import Bootstrap, FitArguments, PermutationTest, adjust_pvalues, combine_pvalues
from . import _findings as findings
from ._accounts import growth
from ._finishing import (
    Grower,
    add_shares,
    definitions,
    featured_outputs,
    narrate,
    recordable_seed,
    sample_record,
)
from ._measures import described, read_measures
from ._report import Report
from ._sections import SHAPLEY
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
    explained: Collection[str],
) -> Iterator[str]:
    """Total effects have `explained` some outputs."""
    for output, name in enumerate(featured_outputs(sample.outputs.names)):
        label = next((label for label, r in results.items() if name in r.output_names_), None)
        if label is None:
            continue
        lead = results[label]
        number = list(lead.output_names_).index(name)
        if not lead.output_importances_[number].any():
            continue
        if name not in explained:
            yield from findings.interaction_notes(sample, output, drivers[name])
        yield from findings.settling_notes(lead, number, name, int(drivers[name].sum()), label)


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


def _read(
    sample: Sample, nan_policy: str, chosen: dict[str, Any], is_default: bool
) -> tuple[Sample, str, dict[str, Any]]:
    """The sample as it must be analysed, and the policy and the measures that suit it."""
    sample = examine(sample, nan_policy)
    check_inputs_finite(sample.table, nan_policy)
    numbers = informatively_missing_columns(sample) if nan_policy == "omit" else []
    linked = sample.table.labels[numbers]
    if len(linked):
        nan_policy = "keep"
        message = (
            f"Whether a value of {first_few(linked)} is missing is itself linked to the output. So "
            "a gap counts as a value of its own, and each score is of all rows."
        )
        note("linked_gaps", message, "corrected", columns=linked)
    if not is_default:
        return sample, nan_policy, chosen
    names = list(chosen)
    if sample.layout is not None and sample.layout.is_sweep:
        names = ["correlation_ratio", "kuiper"]
        message = (
            f"{sample.layout.description}. Delta is left out, since it counts even a tiny effect "
            "in full there."
        )
        note("grid", message, "withheld", columns=sample.layout.columns)
    infinite = [np.isinf(output.values).any() for output in sample.outputs.variables]
    if any(infinite):
        names.remove("correlation_ratio")
        message = "The correlation ratio is left out, since an output has infinite values."
        note("extreme_values", message, "withheld", outputs=sample.outputs.names[infinite])
    return sample, nan_policy, {name: chosen[name] for name in names}


def _fit_measures(
    chosen: dict[str, Any], sample: Sample, alpha: float, settings: dict[str, Any], bar: Any
) -> dict[str, Any]:
    """Each measure with its tests and intervals."""
    data, metadata = (sample.table, sample.outputs), sample.sampling.metadata
    shared = {name: settings[name] for name in ("n_jobs", "random_state")}
    results = {}
    for label, measure in chosen.items():
        bar.set_description(label)
        test = PermutationTest(measure, alpha=alpha, **shared)
        results[label] = Bootstrap(test, **settings).fit(*data, **metadata)
        bar.update()
    return results


def analyze(
    X: Any,
    y: Any,
    measures: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    model: Any = "auto",
    distributions: Any = None,
    noisy: bool = False,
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
        tables. By default "delta", "kuiper", "correlation_ratio", "total_effect" and "shapley".
        The last two come from a surrogate of the runs, or from regressions on the real rows.
    sample_weight : array-like of shape (n_samples,), optional
        Probability weights, as for a measure's `fit`. Every result and note follows them.
    groups : array-like of shape (n_samples,), optional
        Rows with one label are not independent, and are resampled and shuffled together. By
        default, replicates and stretches of a series are found and grouped. A label for each
        row, such as `range(n_samples)`, turns that off.
    model : "auto" or estimator, default="auto"
        The surrogate. An estimator is cloned, and trained on X as it is given, for each output.
    distributions : list, dict or Nataf, optional
        The inputs' true law, for the total effects. By default it is learned from X.
    noisy : bool, default=False
        What the surrogate leaves unexplained may be the effect of any input, and counts against
        fixing, less what replicates show to be noise. True says that all of it is noise.
    categorical_features : "from_dtype", or list of names or numbers, or mask
    target_type : {"auto", "categorical", "numeric"}, default="auto"
    nan_policy : {"omit", "keep", "raise"}, default="omit"
        Failed runs and missing values are left out and counted, or refused. With "keep", a
        missing input is a value of its own. "omit" becomes "keep" if one of the measures has
        that, or if an input's gaps are linked to an output.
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
        It prints, shows in a notebook, and writes CSV, JSON and HTML. It issues no warning,
        but lists its `findings`.

    Examples
    --------
    >>> from sensest import analyze, datasets
    >>> X, y = datasets.ishigami().sample(2000, random_state=0)
    >>> analyze(X, y, ["delta", "correlation_ratio"], n_resamples=20).drivers
    {'y0': ['x1', 'x0', 'x2']}
    """
    chosen, wanted = read_measures(measures)
    if not (is_automatic(model) or needs_training(model)):
        allowed = '"auto" or an unfitted estimator (a fitted model goes to inspect_model)'
        raise bad_option("model", model, allowed)
    if not wanted and (distributions is not None or not is_automatic(model)):
        raise ValueError(
            "A model and distributions serve only the total effects and Shapley shares. Add "
            '"total_effect" to the measures.'
        )
    if nan_policy == "omit" and any(
        getattr(m, "nan_policy", None) == "keep" for m in chosen.values()
    ):
        nan_policy = "keep"
    check_choice("target_type", target_type, TARGET_TYPES)
    check_flag("noisy", noisy)
    check_workers(n_jobs, verbose)
    check_draws("n_resamples", n_resamples, 2)
    check_between("confidence_level", confidence_level, 0, 1)
    check_between("alpha", alpha, 0, 1)
    rng = as_generator(seed := recordable_seed(random_state))
    sample = read_sample(
        X, y, categorical_features, target_type, sample_weight=sample_weight, groups=groups
    )
    kept, n_given = None, sample.n_rows
    if sample_weight is not None:
        kept = read_metadata(None, n_given := count_rows(sample_weight), sample_weight, None)[0]
    if kept is not None and not is_automatic(model):
        X = take_rows(X, kept)
    with collect_warnings() as found:
        sample, nan_policy, chosen = _read(sample, nan_policy, chosen, measures is None)
    sample = replace(sample, table=sample.table.presorted(n_jobs))
    table, outputs = sample.table, sample.outputs
    shared: dict[str, Any] = {"n_jobs": n_jobs, "random_state": int(rng.integers(2**63))}
    settings = shared | {"n_resamples": n_resamples, "confidence_level": confidence_level}
    chosen = {
        label: clone(m).set_params(nan_policy=nan_policy, n_jobs=n_jobs)
        for label, m in chosen.items()
    }
    # The sample has been put right, and only a layout is left for each measure to judge.
    settled = SAMPLE_CODES - {sample.layout.code} if sample.layout else SAMPLE_CODES
    settled |= {"linked_gaps"}
    with also_ignoring(settled), collect_warnings():
        # Plain fits are cheap, and refuse bad data before the long work.
        for measure in chosen.values():
            measure.fit(table, outputs, **sample.sampling.metadata)
    bar = tqdm(total=len(chosen) + 1 + bool(wanted), disable=not verbose, unit="step")
    with bar, also_ignoring(settled), collect_warnings() as raised:
        results = _fit_measures(chosen, sample, alpha, settings, bar)
        drivers, overall = _drivers(results, alpha)
        largest = np.max([r.output_importances_.max(axis=0) for r in results.values()], axis=0)
        findings.check_dependence(sample, largest, rng)
        featured = featured_outputs(outputs.names)
        totals = TotalEffects(
            sample,
            X,
            model,
            distributions,
            SHAPLEY in wanted,
            nan_policy,
            featured,
            settings,
            noisy,
        )
        shares = {}
        if wanted:
            bar.set_description("total effects")
            shares = totals.find({sample.layout.code} if sample.layout else set())
            bar.update()
        bar.set_description("checks")
        explained = [name for name, own in shares.items() if not own.is_poor]
        notes = [
            *findings.replicate_notes(sample, found),
            *findings.failure_notes(sample, nan_policy, **shared),
            *findings.input_notes(table, nan_policy),
            *_output_notes(sample, results, drivers, explained),
            *totals.notes,
        ]
        if not wanted:
            notes.append(findings.ONE_AT_A_TIME)
        found += findings.with_extreme_rows([*raised, *totals.actions], sample, kept)
        report = Report(dict(results), table.n_rows, notes, drivers, findings=found)
        add_shares(report, shares, wanted)
        grow = _grower(
            next(iter(chosen.values())), sample, confidence_level, shared["random_state"]
        )
        narrate(report, sample, shares, grow, overall)
        bar.update()
    options = {
        "measures": [*map(described, chosen, chosen.values()), *wanted],
        "n_resamples": n_resamples,
        "confidence_level": confidence_level,
        "alpha": alpha,
        "nan_policy": nan_policy,
    }
    given = {"target_type": target_type, "categorical_features": categorical_features}
    options |= {k: v for k, v in given.items() if str(v) not in ("auto", "from_dtype")}
    options |= {} if distributions is None else {"distributions": "given"}
    if not is_automatic(model):
        options["model"] = " ".join(repr(model).split())
    if noisy:
        options["noisy"] = True
    report.record = sample_record(sample, n_given, options, seed)
    report._definitions = definitions(report.results, wanted)
    return report
