"""A report on a table of runs: several measures, their intervals and tests, and the checks."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from operator import call
from typing import Any

import numpy as np

from ..core import (
    SAMPLE_CODES,
    TARGET_TYPES,
    Array,
    ColumnMeasure,
    Finding,
    Sample,
    Seed,
    Workers,
    also_ignoring,
    announce,
    as_generator,
    bad_option,
    check_between,
    check_choice,
    check_draws,
    check_flag,
    check_inputs_finite,
    check_outputs_present,
    check_workers,
    collect_warnings,
    count_rows,
    count_workers,
    examine,
    first_few,
    informatively_missing_columns,
    note,
    read_metadata,
    read_sample,
    take_rows,
)
from ..distributions import is_learned
from ..execution import is_automatic, needs_training
from ..inference import (
    Bootstrap,
    FitArguments,
    PermutationTest,
    SurrogateAssisted,
    adjust_pvalues,
    combine_pvalues,
    emulator_for,
)
from ..model_based import Emulator, Sobol
from ..reliability import Event, ReliabilitySensitivity
from ..surrogates import MUCH_MISSED, follows_law
from . import _checks as checks
from ._answers import Convergence, Study
from ._builder import (
    build_report,
    drop_poor_fit_notes,
    on_fewer_runs,
    record_of_runs,
    recordable_seed,
)
from ._design import analyze_design
from ._limits import as_events, fit_limits, limits_report
from ._measures import described, read_measures, suitable_defaults, with_options
from ._report import Report
from ._sections import MOST_OUTPUTS, NEGLIGIBLE, featured_outputs
from ._shares import TableShares

# On so many runs of a surrogate, delta errs by about 0.005.
_SIMULATED_RUNS = 2**14
# From so many rows on, a table gains too little from them to repay the surrogate's refits.
_LONG_TABLE = 1024
ONE_AT_A_TIME = (
    "A low score does not rule out an effect through interactions with other inputs. Before "
    "holding an input constant, check its total index: Sobol().fit(X, y) gives it from these runs."
)


def _suitable_policy(sample: Sample, nan_policy: str) -> str:
    """Missing inputs are kept if leaving their rows out would change the outputs' distribution."""
    if nan_policy != "omit":
        return nan_policy
    linked = sample.table.labels[informatively_missing_columns(sample)]
    if not len(linked):
        return nan_policy
    message = (
        f"Whether a value of {first_few(linked)} is missing is itself linked to the output. So a "
        "gap counts as a value of its own, and each score is of all rows."
    )
    note("linked_gaps", message, "corrected", columns=linked)
    return "keep"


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


def _is_observed(totals: TableShares, has_replicates: bool) -> bool:
    """Whether the table lacks the marks of a simulator: inputs set freely, and no stray noise."""
    if totals.template.estimator.distributions is not None or totals.sample.layout is not None:
        return False
    shares = list(totals.by_output.values())
    least = min((own.unexplained or 0 for own in shares), default=0)
    if any(own.source.is_dependent for own in shares):
        return least > NEGLIGIBLE
    return least > MUCH_MISSED and not has_replicates


def _convergence(
    measure: Any, sample: Sample, level: float, seed: int, columns: list[int]
) -> Convergence | None:
    if isinstance(measure, SurrogateAssisted):  # Each size would need its own surrogates.
        return None
    # A measure of one column at a time need not see the others, unless its options name columns.
    is_alone = isinstance(measure, ColumnMeasure) and not getattr(measure, "feature_groups", None)
    is_alone = is_alone and str(measure.categorical_features) == "from_dtype"
    table = sample.table.part(columns) if is_alone else sample.table
    data = FitArguments(table, sample.outputs, sample.sampling)
    return on_fewer_runs(measure, data, level, seed, slice(None) if is_alone else columns)


def _unless_default(**options: Any) -> dict[str, Any]:
    defaults = signature(analyze).parameters
    return {k: v for k, v in options.items() if str(v) != str(defaults[k].default)}


@dataclass(frozen=True)
class _Inference:
    """What all the tests and intervals of one report share."""

    n_resamples: int
    confidence_level: float
    alpha: float
    n_jobs: int | None
    seed: int

    def bootstrap(self, measure: Any) -> Bootstrap:
        return Bootstrap(
            measure,
            n_resamples=self.n_resamples,
            confidence_level=self.confidence_level,
            n_jobs=self.n_jobs,
            random_state=self.seed,
        )

    def assess(self, measure: Any, sample: Sample) -> tuple[Bootstrap, list[Finding]]:
        """The measure with its tests and intervals, and what they found."""
        test = PermutationTest(
            measure, alpha=self.alpha, n_jobs=self.n_jobs, random_state=self.seed
        )
        result = self.bootstrap(test).set_params(pool_inert=True)
        with collect_warnings() as findings:
            return result.fit(sample.table, sample.outputs, **sample.sampling.metadata), findings


def _better_than_runs(totals: TableShares) -> Emulator | None:
    """The report's surrogate, if its runs would show distributions better than the real ones do."""
    sample = totals.sample
    # A grid's rows have no sampling error, and many outputs get no curves.
    if sample.layout is not None or not featured_outputs(sample.outputs.names):
        return None
    emulator = totals.emulator
    if emulator is None or max(emulator.unexplained.max(), emulator.missed.max()) > MUCH_MISSED:
        return None
    return emulator


def _under_the_law(measures: dict[str, Any], is_default: bool) -> dict[str, Any]:
    """For runs that do not follow the given law, whose own measures would be of another."""
    note(
        "wrong_distribution",
        "The runs are no sample of the given distributions. The measures and curves are for those "
        "distributions, through a surrogate. Each output's own figures are those of the runs.",
        "corrected",
    )
    size = _SIMULATED_RUNS if is_default else "auto"
    return {
        label: m if isinstance(m, SurrogateAssisted) else SurrogateAssisted(m, n_samples=size)
        for label, m in measures.items()
    }


def _share_surrogate(measures: Iterable[Any], totals: TableShares) -> Emulator | None:
    """Give the assisted measures that name no surrogate or law of their own the report's."""
    assisted = [m for m in measures if isinstance(m, SurrogateAssisted)]
    assisted = [m for m in assisted if is_automatic(m.model) and m.distributions is None]
    if not assisted:
        return None
    sobol, emulator = totals.template.estimator, totals.emulator
    if emulator is None:
        with suppress(ValueError):  # Each measure then says what is wrong, or does without one.
            emulator = emulator_for(
                totals.sample, sobol.distributions, sobol.random_state, sobol.nan_policy
            )
    for measure in assisted:
        measure.set_params(model=emulator or "auto", distributions=sobol.distributions)
    return emulator


def _fit_measures(
    measures: dict[str, Any],
    totals: TableShares,
    settings: _Inference,
    is_default: bool,
    is_sample: bool,
    verbose: int,
) -> tuple[TableShares, Emulator | None, dict[str, Bootstrap]]:
    """Find the shares, and assess the measures. A short table's may use the shares' surrogate."""
    from tqdm.auto import tqdm  # It is slow to import.

    sample, emulator = totals.sample, None
    is_short, n_workers = sample.n_rows < _LONG_TABLE, count_workers(settings.n_jobs)
    needs_surrogate = is_short or any(isinstance(m, SurrogateAssisted) for m in measures.values())
    is_concurrent = bool(totals.labels) and n_workers > 1 and not needs_surrogate
    with tqdm(total=len(measures) + 1, disable=not verbose, unit="step") as bar:
        if is_concurrent:  # Half of the workers find the shares, and the others the measures.
            settings = replace(settings, n_jobs=n_workers // 2)
            totals.template.set_params(n_jobs=settings.n_jobs, estimator__n_jobs=settings.n_jobs)
            jobs = [partial(settings.assess, measure, sample) for measure in measures.values()]
            done = Workers(2).map(call, [totals.find, *jobs], lambda job: (job,))
            totals = next(done)
        else:
            totals.find()
            emulator = _share_surrogate(measures.values(), totals)
            if is_sample:  # Otherwise every measure is assisted already, and so are the curves.
                emulator = _better_than_runs(totals) if is_short else None
            if emulator is not None and is_default and is_sample:
                for label in ("delta", "kuiper"):
                    measures[label] = SurrogateAssisted(
                        measures[label],
                        model=emulator,
                        distributions=totals.template.estimator.distributions,
                        n_samples=_SIMULATED_RUNS,
                    )
            done = (settings.assess(measure, sample) for measure in measures.values())
        bar.update()
        results = {}
        for label, (result, findings) in zip(measures, done, strict=True):
            results[label] = result
            for finding in findings:
                announce(finding)
            bar.update()
    return totals, emulator, results


def _notes(
    totals: TableShares,
    drivers: dict[str, Array],
    unit: str,
    has_replicates: bool,
    settings: _Inference,
) -> Iterator[str]:
    """What else a reader should know of the table. Failures may raise a finding too."""
    sample, nan_policy = totals.sample, totals.template.estimator.nan_policy
    if has_replicates and unit == "runs":
        yield from checks.replicate_notes(sample)
    yield from checks.failure_notes(
        sample, nan_policy, unit, n_jobs=settings.n_jobs, random_state=settings.seed
    )
    yield from checks.input_notes(sample.table, nan_policy, unit)
    for j, name in enumerate(featured_outputs(sample.outputs.names)):
        if name in drivers and name not in totals.explained:
            yield from checks.interaction_notes(sample, j, drivers[name])
    yield from totals.notes if totals.labels else [ONE_AT_A_TIME]


def _check_model(model: Any, distributions: Any, measures: Iterable[Any], has_shares: bool) -> None:
    if not (is_automatic(model) or needs_training(model)):
        allowed = '"auto" or an unfitted estimator (a fitted model goes to inspect_model)'
        raise bad_option("model", model, allowed)
    is_assisted = any(isinstance(measure, SurrogateAssisted) for measure in measures)
    is_unused = (distributions is not None and not is_assisted) or not is_automatic(model)
    if is_unused and not has_shares:
        raise ValueError(
            "A model and distributions serve only the total effects and Shapley shares. Add "
            '"total_effect" to the measures.'
        )


def analyze(
    X: Any,
    y: Any,
    measures: Any = None,
    *,
    above: float | None = None,
    below: float | None = None,
    sample_weight: Any = None,
    groups: Any = None,
    model: Any = "auto",
    distributions: Any = None,
    noisy: bool = False,
    categorical_features: Any = "from_dtype",
    target_type: str = "auto",
    nan_policy: str = "omit",
    n_resamples: int | None = None,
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
        Given-data measures, or names such as "delta", "ks" and "hsic". By default "delta",
        "kuiper", "correlation_ratio", "total_effect" and "shapley". The last two come from a
        surrogate of the runs, or from regressions on the real rows. Shapley shares rank the
        inputs, or without them the first measure.
    above, below : float, optional
        Report on the event that each output passes this limit. Unless `measures` or a `model` are
        named, that goes through `ReliabilitySensitivity` wherever it is more accurate than
        counting the runs. A `model` learns the event, and not the output.
    sample_weight : array-like of shape (n_samples,), optional
        Probability weights, as for a measure's `fit`. Every result and note follows them.
    groups : array-like of shape (n_samples,), optional
        Rows with one label are not independent, and are resampled and shuffled together. By
        default, replicates and stretches of a series are found and grouped. A label for each
        row, such as `range(n_samples)`, turns that off.
    model : "auto" or estimator, default="auto"
        The surrogate. An estimator is cloned, and trained on X as it is given, for each output.
    distributions : list, dict or Nataf, optional
        The inputs' true law. By default it is learned from X. If the rows do not follow it, every
        measure and curve goes through the surrogate.
    noisy : bool, default=False
        What the surrogate leaves unexplained may be the effect of any input, and counts against
        fixing, less what replicates show to be noise. True says that all of it is noise.
    categorical_features : "from_dtype", or list of names or numbers, or mask
    target_type : {"auto", "categorical", "numeric"}, default="auto"
    nan_policy : {"omit", "keep", "raise"}, default="omit"
        Failed runs and missing values are left out and counted, or refused. With "keep", a
        missing input is a value of its own. "omit" becomes "keep" if one of the measures has
        that, or if an input's missing values are linked to an output.
    n_resamples : int, optional
        By default 100. Of over 12 outputs there are fewer, down to 20, and Student's quantile
        widens the intervals to match.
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
    chosen, share_labels = read_measures(measures)
    _check_model(model, distributions, chosen.values(), bool(share_labels))
    check_choice("target_type", target_type, TARGET_TYPES)
    check_choice("nan_policy", nan_policy, ("raise", "omit", "keep"))
    check_flag("noisy", noisy)
    check_workers(n_jobs, verbose)
    check_draws("n_resamples", n_resamples, 2, also=(None,))
    check_between("confidence_level", confidence_level, 0, 1)
    check_between("alpha", alpha, 0, 1)
    event = None if above is None and below is None else Event(above, below)
    random_state, is_default = recordable_seed(random_state), measures is None
    chooses_method = is_default and is_automatic(model)
    rng = as_generator(random_state)
    seed = int(rng.integers(2**63))
    law = _unless_default(distributions=None if distributions is None else "given")

    # Read the sample, and put it right.
    metadata = {"sample_weight": sample_weight, "groups": groups}
    kind = target_type if event is None else "numeric"
    sample = read_sample(X, y, categorical_features, kind, **metadata)
    n_given = sample.n_rows if sample_weight is None else count_rows(sample_weight)
    kept = read_metadata(None, None, n_given, sample_weight, None)[0]
    if kept is not None and not is_automatic(model):  # The sample has no rows of weight 0.
        X = take_rows(X, kept)
    if nan_policy == "omit" and "keep" in [getattr(m, "nan_policy", "") for m in chosen.values()]:
        nan_policy = "keep"
    with collect_warnings() as findings:
        sample = examine(
            sample, nan_policy, has_law=chooses_method and not is_learned(distributions)
        )
        check_inputs_finite(sample.table, nan_policy)
        check_outputs_present(sample.outputs, nan_policy)
    if n_resamples is None:
        n_resamples = int(np.clip(100 * MOST_OUTPUTS // len(sample.outputs.names), 20, 100))
    settings = _Inference(n_resamples, confidence_level, alpha, n_jobs, seed)

    # A rare event and chosen runs are known only through a surrogate, and have their own reports.
    if event is not None and chooses_method:
        limits = ReliabilitySensitivity(above=above, below=below, distributions=distributions)
        limits.set_params(confidence_level=confidence_level, random_state=seed)
        with also_ignoring(SAMPLE_CODES - {"chosen_runs", "design"}), collect_warnings() as raised:
            found = fit_limits(sample, event, settings.bootstrap(limits))
        if found is not None:
            given = {"above": above, "below": below, "confidence_level": confidence_level} | law
            record = record_of_runs(sample, n_given, given, random_state)
            return limits_report(sample, found, findings + raised, record)
    if event is not None:
        sample = replace(sample, outputs=as_events(sample.outputs, event))
    if sample.has_chosen_runs:
        return analyze_design(
            Sobol(distributions=distributions, random_state=seed),
            sample.table,
            sample.outputs,
            noisy=noisy,
            n_resamples=n_resamples,
            confidence_level=confidence_level,
            n_jobs=n_jobs,
            verbose=verbose,
            random_state=random_state,
        )

    # Choose the policy and the measures that suit the sample.
    with collect_warnings() as adjustments:
        nan_policy = _suitable_policy(sample, nan_policy)
        if is_default:
            chosen = suitable_defaults(sample, chosen)
    findings += adjustments
    sample = replace(sample, table=sample.table.presorted(n_jobs))
    common: dict[str, Any] = {"nan_policy": nan_policy, "n_jobs": n_jobs}
    chosen = {label: with_options(measure, **common) for label, measure in chosen.items()}
    sobol = Sobol(model, distributions=distributions, variance_reduction=False, random_state=seed)
    template = settings.bootstrap(sobol.set_params(**common))
    options = {
        "measures": [*map(described, chosen, chosen.values()), *share_labels],
        "n_resamples": n_resamples,
        "confidence_level": confidence_level,
        "alpha": alpha,
        "nan_policy": nan_policy,
        **_unless_default(target_type=target_type, categorical_features=categorical_features),
        **law,
        **_unless_default(
            model=" ".join(str(model).split()), noisy=noisy, above=above, below=below
        ),
    }

    is_sample = follows_law(sample, distributions)
    if not is_sample:
        with collect_warnings() as adjustments:
            chosen = _under_the_law(chosen, is_default)
        findings += adjustments

    # Only a layout of the runs is left for each measure to judge.
    layouts = {sample.layout.code} if sample.layout else set()
    with also_ignoring((SAMPLE_CODES - layouts) | {"linked_gaps"}), collect_warnings() as raised:
        with collect_warnings():  # Plain fits refuse bad data before the long work.
            for measure in chosen.values():
                if not isinstance(measure, SurrogateAssisted):
                    measure.fit(sample.table, sample.outputs, **sample.sampling.metadata)
        totals = TableShares(template, sample, X, share_labels, noisy)
        totals, emulator, results = _fit_measures(
            chosen, totals, settings, is_default, is_sample, verbose
        )
        drivers, overall = _drivers(results, alpha)
        has_replicates = any(finding.code == "replicates" for finding in findings)
        unit = "rows" if _is_observed(totals, has_replicates) else "runs"
        largest = np.max([r.output_importances_.max(axis=0) for r in results.values()], axis=0)
        checks.check_dependence(sample, largest, unit, rng)
        notes = list(_notes(totals, drivers, unit, has_replicates, settings))
        findings += checks.with_extreme_rows([*raised, *totals.findings], sample, kept)
        lead = next(iter(chosen.values()))
        study = Study(
            sample=sample,
            n_runs=sample.n_rows,
            results=results,
            is_driver=drivers,
            is_overall_driver=overall,
            shares=totals.by_output,
            share_labels=share_labels,
            convergence=partial(_convergence, lead, sample, confidence_level, seed),
            findings=findings,
            notes=notes,
            record=record_of_runs(sample, n_given, options, random_state),
            unit=unit,
            emulator=emulator,
            is_sample=is_sample,
            has_default_measures=is_default,
        )
        report = build_report(study)
    if featured_outputs(sample.outputs.names) and not totals.explained:
        drop_poor_fit_notes(report, findings)
    return report
