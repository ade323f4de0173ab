"""A report on a table of runs: several measures, their intervals and tests, and the checks."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from inspect import signature
from operator import call
from typing import Any

import numpy as np
from sklearn import clone

from .. import given_data as g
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
    as_generator,
    bad_option,
    capabilities_of,
    check_between,
    check_choice,
    check_draws,
    check_flag,
    check_inputs_finite,
    check_workers,
    collect_warnings,
    count_rows,
    count_workers,
    examine,
    first_few,
    informatively_missing_columns,
    note,
    read_metadata,
    read_outputs,
    read_sample,
    take_rows,
    without_failure_codes,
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
from ..surrogates import MUCH_MISSED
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
from ._report import Report
from ._sections import MOST_OUTPUTS, NEGLIGIBLE, SHAPLEY, TOTAL_EFFECT, featured_outputs
from ._shares import TableShares
from ._words import number

#: The names by which `analyze` and the command know the given-data measures.
MEASURES: dict[str, Callable[[], Any]] = {
    "delta": g.Delta,
    "kolmogorov_smirnov": g.KolmogorovSmirnov,
    "kuiper": g.Kuiper,
    "cramer_von_mises": g.CramerVonMises,
    "correlation_ratio": g.CorrelationRatio,
    "wasserstein": g.Wasserstein,
    "kullback_leibler": g.KullbackLeibler,
    "mutual_information": partial(g.KullbackLeibler, symmetric=False),
    "hsic": g.HSIC,
    "distance_correlation": g.DistanceCorrelation,
    "linear_sensitivity": g.LinearSensitivity,
    "pearson": partial(g.LinearSensitivity, kind="pearson"),
    "spearman": partial(g.LinearSensitivity, kind="pearson", rank=True),
    "pcc": partial(g.LinearSensitivity, kind="pcc"),
    "prcc": partial(g.LinearSensitivity, kind="pcc", rank=True),
    "polynomial_sobol": g.PolynomialSobol,
    "quantile_sensitivity": g.QuantileSensitivity,
    "value_of_information": g.ValueOfInformation,
}
_ALIASES = {
    "ks": "kolmogorov_smirnov",
    "cvm": "cramer_von_mises",
    "kl": "kullback_leibler",
    "dcor": "distance_correlation",
    "linear": "linear_sensitivity",
    "src": "linear_sensitivity",
    "total": TOTAL_EFFECT,
    "totaleffects": TOTAL_EFFECT,
    "shapleyeffects": SHAPLEY,
}
# On so many runs of a surrogate, delta errs by about 0.005.
_SIMULATED_RUNS = 2**14
# From so many rows on, a table gains too little from them to repay the surrogate's refits.
_LONG_TABLE = 1024
_ONE_AT_A_TIME = (
    "A low score does not rule out an effect through interactions with other inputs. Before "
    "holding an input constant, check its total index: Sobol().fit(X, y) gives it from these runs."
)


def _full_name(name: str) -> str | None:
    """Capitals and punctuation do not count."""
    known = {full.replace("_", ""): full for full in (*MEASURES, TOTAL_EFFECT, SHAPLEY)} | _ALIASES
    return known.get("".join(filter(str.isalnum, name.lower())))


def _by_name(name: str) -> Any:
    make = MEASURES.get(_full_name(name) or "")
    if make is None:
        close = get_close_matches(name.lower(), [*MEASURES, TOTAL_EFFECT, SHAPLEY], 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(MEASURES)}."
        raise ValueError(f"There is no given-data measure {name!r}. {hint}")
    return make()


def _label(measure: Any, taken: Collection[str]) -> str:
    if isinstance(measure, str):
        return measure
    kind = type(measure.estimator if isinstance(measure, SurrogateAssisted) else measure).__name__
    name = _full_name(kind) or kind
    labels = [name, *(f"{name}_{count}" for count in range(2, len(taken) + 2))]
    return next(label for label in labels if label not in taken)


def _with_options(measure: Any, **options: Any) -> Any:
    """A clone with those of the options that it has, since a user's own measure may lack some."""
    if isinstance(measure, SurrogateAssisted):
        return clone(measure).set_params(estimator=_with_options(measure.estimator, **options))
    known = measure.get_params(deep=False)
    return clone(measure).set_params(**{name: options[name] for name in options.keys() & known})


def _described(label: str, measure: Any) -> str:
    """The label, or the measure with its options if the label would not make it again."""
    plain = _with_options(measure, nan_policy="raise", n_jobs=None)
    is_named = _full_name(label) in MEASURES and repr(_by_name(label)) == repr(plain)
    return label if is_named else " ".join(repr(plain).split())


def read_measures(measures: Any) -> tuple[dict[str, Any], list[str]]:
    """Unfitted measures by label, from names, measures or a dict; and the shares that are named."""
    if measures is None:
        measures = ["delta", "kuiper", "correlation_ratio", TOTAL_EFFECT, SHAPLEY]
    shares = []
    if not isinstance(measures, Mapping):
        listed = measures if isinstance(measures, list | tuple) else [measures]
        measures = {}
        for measure in listed:
            name = _full_name(measure) if isinstance(measure, str) else None
            if name in (TOTAL_EFFECT, SHAPLEY):
                shares.append(str(name))
            else:
                measures[_label(measure, measures)] = measure
        if shares and not measures:  # Shares have no test, so a measure must name the drivers.
            measures = {"delta": "delta"}
    chosen = {label: _by_name(m) if isinstance(m, str) else m for label, m in measures.items()}
    are_fit = [not isinstance(m, type) and capabilities_of(m).permutable for m in chosen.values()]
    if not chosen or not all(are_fit):
        allowed = 'given-data measures, such as ["delta", Kuiper()]'
        raise bad_option("measures", list(chosen.values()), allowed)
    return chosen, list(dict.fromkeys(shares))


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


def _suitable_defaults(sample: Sample, defaults: dict[str, Any]) -> dict[str, Any]:
    names = list(defaults)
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
    return {name: defaults[name] for name in names}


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


def _interaction_notes(
    sample: Sample, drivers: dict[str, Array], explained: Collection[str]
) -> Iterator[str]:
    """Total effects have `explained` some outputs, which need no such note."""
    for j, name in enumerate(featured_outputs(sample.outputs.names)):
        if name in drivers and name not in explained:
            yield from checks.interaction_notes(sample, j, drivers[name])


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


def _share_surrogate(
    measures: Iterable[Any], totals: TableShares, distributions: Any, seed: int, nan_policy: str
) -> None:
    """Give the assisted measures that name no surrogate or law of their own the report's."""
    assisted = [m for m in measures if isinstance(m, SurrogateAssisted)]
    assisted = [m for m in assisted if is_automatic(m.model) and m.distributions is None]
    if not assisted:
        return
    sample, emulator = totals.sample, totals.emulator(seed)
    if emulator is None:
        with suppress(ValueError):  # Each measure then says what is wrong, or does without one.
            emulator = emulator_for(sample, distributions, seed, nan_policy)
    for measure in assisted:
        measure.set_params(model=emulator or "auto", distributions=distributions)


def _better_than_runs(totals: TableShares, seed: int) -> Emulator | None:
    """The report's surrogate, if its runs would show distributions better than the real ones do."""
    sample = totals.sample
    is_short = sample.n_rows < _LONG_TABLE
    # A grid's rows have no sampling error, and many outputs get no curves.
    if not is_short or sample.layout is not None or not featured_outputs(sample.outputs.names):
        return None
    emulator = totals.emulator(seed)
    if emulator is None or max(emulator.unexplained.max(), emulator.missed.max()) > MUCH_MISSED:
        return None
    return emulator


def _assess(
    measure: Any, sample: Sample, alpha: float, settings: dict[str, Any]
) -> tuple[Bootstrap, list[Finding]]:
    """The measure with its tests and intervals, and what they found."""
    seeding = {name: settings[name] for name in ("n_jobs", "random_state")}
    test = PermutationTest(measure, alpha=alpha, **seeding)
    with collect_warnings() as findings:
        result = Bootstrap(test, pool_inert=True, **settings)
        return result.fit(sample.table, sample.outputs, **sample.sampling.metadata), findings


def _unless_default(**options: Any) -> dict[str, Any]:
    defaults = signature(analyze).parameters
    return {k: v for k, v in options.items() if str(v) != str(defaults[k].default)}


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
        Report on the event that each output passes this limit. Unless `measures` are named, that
        goes through `ReliabilitySensitivity` wherever it is more accurate than counting the runs.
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
    if not (is_automatic(model) or needs_training(model)):
        allowed = '"auto" or an unfitted estimator (a fitted model goes to inspect_model)'
        raise bad_option("model", model, allowed)
    is_assisted = any(isinstance(measure, SurrogateAssisted) for measure in chosen.values())
    is_unused = (distributions is not None and not is_assisted) or not is_automatic(model)
    if not share_labels and is_unused:
        raise ValueError(
            "A model and distributions serve only the total effects and Shapley shares. Add "
            '"total_effect" to the measures.'
        )
    check_choice("target_type", target_type, TARGET_TYPES)
    check_flag("noisy", noisy)
    check_workers(n_jobs, verbose)
    check_draws("n_resamples", n_resamples, 2, also=(None,))
    check_between("confidence_level", confidence_level, 0, 1)
    check_between("alpha", alpha, 0, 1)
    random_state = recordable_seed(random_state)
    rng = as_generator(random_state)
    seed = int(rng.integers(2**63))
    seeding: dict[str, Any] = {"n_jobs": n_jobs, "random_state": seed}

    # Read the sample, put it right, and choose the policy and the measures that suit it.
    metadata = {"sample_weight": sample_weight, "groups": groups}
    event = None if above is None and below is None else Event(above, below)
    sample = read_sample(
        X, y, categorical_features, target_type if event is None else "numeric", **metadata
    )
    if n_resamples is None:
        n_resamples = int(np.clip(100 * MOST_OUTPUTS // len(sample.outputs.names), 20, 100))
    settings: dict[str, Any] = {"n_resamples": n_resamples, "confidence_level": confidence_level}
    settings |= seeding
    kept, n_given = None, sample.n_rows
    if sample_weight is not None:  # The sample has no rows of weight 0.
        n_given = count_rows(sample_weight)
        kept = read_metadata(None, n_given, sample_weight, None)[0]
    if kept is not None and not is_automatic(model):
        X = take_rows(X, kept)
    if nan_policy == "omit" and "keep" in [getattr(m, "nan_policy", "") for m in chosen.values()]:
        nan_policy = "keep"
    with collect_warnings() as findings:
        sample = examine(
            sample, nan_policy, has_law=measures is None and not is_learned(distributions)
        )
        check_inputs_finite(sample.table, nan_policy)
    if event is not None:
        limits = ReliabilitySensitivity(above=above, below=below, distributions=distributions)
        limits.set_params(confidence_level=confidence_level, random_state=seed)
        with also_ignoring(SAMPLE_CODES - {"chosen_runs", "design"}), collect_warnings() as raised:
            found = (
                fit_limits(sample, event, Bootstrap(limits, **settings))
                if measures is None
                else None
            )
        if found is not None:
            given = {"above": above, "below": below, "confidence_level": confidence_level}
            given |= _unless_default(distributions=None if distributions is None else "given")
            return limits_report(
                sample,
                found,
                findings + raised,
                record_of_runs(sample, n_given, given, random_state),
            )
        sample = replace(sample, outputs=as_events(sample.outputs, event))
    if sample.has_chosen_runs:
        surrogate = Sobol(distributions=distributions, random_state=seed)
        settings |= {"random_state": random_state, "noisy": noisy, "verbose": verbose}
        return analyze_design(surrogate, sample.table, sample.outputs, **settings)
    with collect_warnings() as adjustments:
        nan_policy = _suitable_policy(sample, nan_policy)
        if measures is None:
            chosen = _suitable_defaults(sample, chosen)
    findings += adjustments
    sample = replace(sample, table=sample.table.presorted(n_jobs))
    data, metadata = (sample.table, sample.outputs), sample.sampling.metadata
    chosen = {
        label: _with_options(measure, nan_policy=nan_policy, n_jobs=n_jobs)
        for label, measure in chosen.items()
    }
    # Only a layout of the runs is left for each measure to judge.
    layouts = {sample.layout.code} if sample.layout else set()
    settled = (SAMPLE_CODES - layouts) | {"linked_gaps"}
    with also_ignoring(settled), collect_warnings():
        for measure in chosen.values():  # Plain fits refuse bad data before the long work.
            if not isinstance(measure, SurrogateAssisted):
                measure.fit(*data, **metadata)
    described = [*map(_described, chosen, chosen.values()), *share_labels]

    from tqdm.auto import tqdm  # It is slow to import.

    bar = tqdm(total=len(chosen) + bool(share_labels) + 1, disable=not verbose, unit="step")
    with bar, also_ignoring(settled), collect_warnings() as raised:
        # Unless a measure may need the surrogate, half of the workers find the shares meanwhile.
        n_workers = count_workers(n_jobs)
        is_concurrent = bool(share_labels) and n_workers > 1
        is_concurrent &= not is_assisted and sample.n_rows >= _LONG_TABLE
        own: dict[str, Any] = settings | {"n_jobs": n_workers // 2 if is_concurrent else n_jobs}
        sobol = Sobol(model, distributions=distributions, variance_reduction=False, **seeding)
        template = Bootstrap(sobol.set_params(nan_policy=nan_policy, n_jobs=own["n_jobs"]), **own)
        totals, emulator = TableShares(template, sample, X, SHAPLEY in share_labels, noisy), None
        if share_labels and not is_concurrent:
            totals.find()
            bar.update()
            emulator = _better_than_runs(totals, seed)
        _share_surrogate(chosen.values(), totals, distributions, seed, nan_policy)
        if emulator is not None and measures is None:
            assisted = partial(SurrogateAssisted, model=emulator, distributions=distributions)
            for label in ("delta", "kuiper"):
                chosen[label] = assisted(chosen[label], n_samples=_SIMULATED_RUNS)
        jobs = [partial(_assess, measure, sample, alpha, own) for measure in chosen.values()]
        if is_concurrent:
            done = Workers(2).map(call, [totals.find, *jobs], lambda job: (job,))
            totals = next(done)
            bar.update()
        else:
            done = map(call, jobs)
        results = {}
        for label, (result, found) in zip(chosen, done, strict=True):
            results[label] = result
            raised += found
            bar.update()
        drivers, overall = _drivers(results, alpha)
        largest = np.max([r.output_importances_.max(axis=0) for r in results.values()], axis=0)
        has_replicates = any(finding.code == "replicates" for finding in findings)
        unit = "rows" if _is_observed(totals, has_replicates) else "runs"
        checks.check_dependence(sample, largest, unit, rng)

        notes: list[str] = []
        if has_replicates and unit == "runs":
            notes += checks.replicate_notes(sample)
        notes += checks.failure_notes(sample, nan_policy, unit, **seeding)
        notes += checks.input_notes(sample.table, nan_policy, unit)
        explained = [name for name, own in totals.by_output.items() if not own.is_poor]
        notes += _interaction_notes(sample, drivers, explained)
        notes += totals.notes if share_labels else [_ONE_AT_A_TIME]
        findings += checks.with_extreme_rows([*raised, *totals.findings], sample, kept)
        options = {
            "measures": described,
            "n_resamples": n_resamples,
            "confidence_level": confidence_level,
            "alpha": alpha,
            "nan_policy": nan_policy,
        }
        options |= _unless_default(
            target_type=target_type,
            categorical_features=categorical_features,
            distributions=None if distributions is None else "given",
            model=" ".join(str(model).split()),
            noisy=noisy,
            above=above,
            below=below,
        )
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
            has_default_measures=measures is None,
        )
        report = build_report(study)
        bar.update()
    if featured_outputs(sample.outputs.names) and not explained:
        drop_poor_fit_notes(report, findings)
    return report


def _amounts(kind: str, columns: Mapping[str, Array]) -> Array:
    """One column a strategy. A code for a failed run would no longer show in a net benefit."""
    named = {f"the {kind} of {name}": values for name, values in columns.items()}
    for name, values in named.items():
        if values.dtype.kind not in "iuf":
            raise ValueError(f"There is text in {name}. Give a number for each run.")
    return without_failure_codes(read_outputs(named, "numeric"), "omit").to_matrix()


def _best_strategy(names: Sequence[str], benefits: Array, weights: Array | None) -> str:
    """The choice that would be made today, and how often it is right."""
    if len(names) == 1:
        names = ["the comparator", "the new strategy"]
        benefits = np.column_stack([np.zeros(len(benefits)), benefits])
    is_complete = np.isfinite(benefits).all(axis=1)
    benefits = benefits[is_complete]
    weights = None if weights is None else weights[is_complete]
    means = np.average(benefits, axis=0, weights=weights)
    second, best = np.argsort(means)[-2:]
    share = np.average(benefits[:, best] == benefits.max(axis=1), weights=weights)
    return (
        f"The mean net benefit is highest for {names[best]!r}, by "
        f"{number(means[best] - means[second])}. That is the best choice in {share:.0%} of "
        "the runs."
    )


def analyze_decisions(
    X: Any,
    costs: Mapping[str, Array],
    effects: Mapping[str, Array],
    willingness_to_pay: Sequence[float],
    feature_groups: Mapping[str, Any] | None = None,
    **options: Any,
) -> Report:
    """One report with a part for each willingness to pay. `options` are those of `analyze`.

    `costs` and `effects` have the same strategies in the same order. A single one is the
    difference from a comparator.
    """
    if min(willingness_to_pay) < 0:
        raise ValueError("A willingness to pay cannot be negative. Give an amount of 0 or more.")
    names, cost, effect = list(costs), _amounts("cost", costs), _amounts("effect", effects)
    measures = {"value_of_information": g.ValueOfInformation(feature_groups=feature_groups)}
    reports = []
    for willingness in dict.fromkeys(willingness_to_pay):
        benefits = willingness * effect - cost
        y = dict(zip(names, benefits.T, strict=True))
        reports.append(analyze(X, y, measures, target_type="numeric", **options))
        (section,) = reports[-1]._sections
        choice = _best_strategy(names, benefits, options.get("sample_weight"))
        section.account = section.account._replace(sentences=[choice, *section.account.sentences])
        section.output = f"net benefit at {willingness:.15g}"
    notes = [text for report in reports for text in report.notes if text != _ONE_AT_A_TIME]
    if len(names) == 1:
        notes.append("The one cost and the one effect are read as differences from a comparator.")
    notes.append(
        "A net benefit is the effect times the willingness to pay, less the cost. The values are "
        "in the costs' units, for one decision. An input that is worth little alone may be worth "
        "more when it is learned together with others."
    )
    whole = Report.joined(reports)
    whole.notes = list(dict.fromkeys(notes))
    return whole
