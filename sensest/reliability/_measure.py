"""The estimator: it runs a model or reads a table, and reports the assessment."""

from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats
from sklearn.utils import Tags

from ..core import (
    SHARE,
    Array,
    Capabilities,
    Estimates,
    Index,
    Interval,
    Measure,
    Outputs,
    Resamples,
    ResamplingPlan,
    Sample,
    Seed,
    Summary,
    as_generator,
    bad_option,
    check_between,
    check_flag,
    check_inputs_finite,
    check_integer,
    check_outputs_present,
    collect_warnings,
    count_workers,
    event_probability,
    examine,
    factor_numbers,
    fill_docstring,
    has_options,
    is_ignored,
    note,
    output_number,
    read_feature_groups,
    read_sample,
    read_table,
    records_findings,
    repeated_codes,
    single_threaded_blas,
    warn,
)
from ..distributions import HasDistributions, Joint, is_learned, read_distributions
from ..execution import GrowingRuns, check_failures, clear_failure_codes, is_automatic, open_journal
from ..model_based import law_of
from ..surrogates import follows_law, refuse_design
from ._assessment import Assessment, Bracket, Look
from ._event import Event
from ._limit_state import LimitState, ScoreSpace
from ._search import CONFIRMING_RUNS, FEWEST_RUNS, LimitSearch, next_points
from ._subset import LEAST_PROBABILITY

# Smaller batches would save few runs, and cost more time in choosing them.
_SMALLEST_BATCH = 4
# Below this R², the tail is mostly that of the noise, whose shape the runs do not show.
_LITTLE_NOISE = 0.9
# The level of Fisher's test of whether runs fail more often on one side of the limit.
_LINK_LEVEL = 0.01
# Runs that cannot be counted leave room for any probability.
_ANY = Bracket(0.0, 0.0, 1.0)


@fill_docstring()
@has_options
class ReliabilitySensitivity(HasDistributions, Measure):
    """The chance that an output passes a limit, however rarely, and the inputs that drive it.

    With a function or a `Command`, `fit()` chooses its own runs near the limit, and stops when the
    probability is known. `fit(X, y)` takes a table of the output's values instead.

    Parameters
    ----------
    model : "auto", callable, Command or FrozenEstimator, default="auto"
        It gives the output itself, such as a stress, and not the verdict. "auto" needs a table.
    above, below : float, optional
        The event is that the output is above or below this. With both, it is to lie between them,
        or outside if `below` is the smaller.
    distributions : list, dict or Nataf, optional
        The inputs' law. If it is learned from X, the interval is that of counting the rows.
    max_runs : int, default=200
        The budget of model runs.
    journal : str or path, optional
        A file that stores each run as it ends, so that a later `fit` goes on from there.
    tol : float, default=0.1
        The study may stop once the surrogate leaves the probability in doubt by this share.
    confidence_level : float, default=0.95
    output : int or str, optional
        Which output is meant, if there are several.
    feature_groups : dict of {name: [columns]}, optional
        Columns that count as one factor.
    vectorized : bool, default=True
        Whether the model takes many rows in one call.
    check_noise : bool, default=True
        Whether a journal's model must reproduce one stored run.
    random_state : None, int, RandomState or Generator
    max_features, threshold : optional
        What `transform` keeps, as for any measure.
    nan_policy : {"omit", "raise"}, default="omit"
        Whether the study goes on past failed runs.
    n_jobs : int, optional
        Runs at a time. A batch has the least multiple of it from 4 up.
    verbose : int, default=0
        1 shows a progress bar, with the probability so far.

    Attributes
    ----------
    probability_ : float
    probability_interval_ : Interval
        It counts the surrogate's error. `Bootstrap` gives the intervals of the indices.
    first_order_ : ndarray of shape (n_features,)
        The share of the event's variance, p (1 - p), that knowing the input would remove.
    total_order_ : ndarray of shape (n_features,)
        The share that is left when all others are known, which is also `importances_`. For a rare
        event it is the share of the failures that a new value of the input would prevent.
    design_point_ : ndarray of shape (n_features,)
        The most likely values of the inputs at which the event happens.
    converged_ : bool
        Whether the surrogate's error in the probability is within `tol`, and wide runs have found
        nothing new. The interval also counts the error of simulating the surrogate, which is large
        if the output is flat just short of the limit.
    n_evaluations_ : int
    design_ : array, data frame or None
        The rows that were run. They are no sample of the inputs. None after a fit to a table.
    outputs_ : array, data frame or None
        The model's outputs on those rows.
    history_ : Summary
        The probability and its limits after each batch, by the number of runs.
    is_counted_ : bool
        Whether the probability is that of counting a table's rows, since that tells more.
    model_score_ : float
        The surrogate's leave-one-out R².

    See Also
    --------
    suggest_runs : The next runs, for a simulator that runs elsewhere.
    QuantileSensitivity : What drives a quantile, from a large sample.

    Notes
    -----
    A Gaussian process stands in for the output. Subset simulation on it gives the probability and
    a sample of failures, from which the Sobol' indices of the event's indicator follow. Each batch
    of runs is that which most lowers the chance of a wrong verdict.

    References
    ----------
    Au, S.-K. and Beck, J. L. (2001). Estimation of small failure probabilities in high dimensions
    by subset simulation. Probabilistic Engineering Mechanics 16(4), 263-277.

    Dubourg, V., Sudret, B. and Bourinet, J.-M. (2011). Reliability-based design optimization using
    kriging surrogates and subset simulation. Structural and Multidisciplinary Optimization 44(5),
    673-690.

    Perrin, G. and Defaux, G. (2019). Efficient evaluation of reliability-oriented sensitivity
    indices. Journal of Scientific Computing 79(3), 1433-1455.

    Examples
    --------
    >>> from scipy import stats
    >>> from sensest import ReliabilitySensitivity
    >>> study = ReliabilitySensitivity(
    ...     lambda X: X @ [4, 3, 0], above=20, distributions=[stats.norm()] * 3, random_state=0
    ... ).fit()
    >>> study.converged_, f"{study.probability_:.0e}", study.design_point_.round(1) + 0
    (True, '3e-05', array([3.2, 2.4, 0. ]))
    """

    capabilities: ClassVar = Capabilities(resamplable=True, makes_design=True)
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}
    _results: ClassVar = {
        **dict.fromkeys(("importances", "first_order", "total_order"), SHARE),
        "probability": Index((), (0.0, 1.0)),
    }

    model: Any = field(default="auto", kw_only=False)
    above: float | None = None
    below: float | None = None
    distributions: Any = None
    max_runs: int = 200
    journal: Any = None
    tol: float = 0.1
    confidence_level: float = 0.95
    output: int | str | None = None
    feature_groups: Mapping[str, Any] | None = None
    vectorized: bool = True
    check_noise: bool = True
    random_state: Seed = None
    nan_policy: str = "omit"
    multioutput: Any = field(default="auto", init=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required, tags.target_tags.multi_output = is_automatic(self.model), False
        return tags

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("max_runs", self.max_runs, FEWEST_RUNS)
        check_between("tol", self.tol, 0)
        check_between("confidence_level", self.confidence_level, 0, 1)
        check_flag("vectorized", self.vectorized)
        check_flag("check_noise", self.check_noise)
        open_journal(self.journal, self.model)

    @records_findings
    def fit(
        self, X: Any = None, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Choose and make the runs, or learn from a table.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            The runs of a table. With a model, a sample to learn the distributions from.
        y : array-like of shape (n_samples,), optional
            The output's values in those runs.
        sample_weight, groups : array-like of shape (n_samples,), optional
            For a table, as for a given-data measure's `fit`.

        Returns
        -------
        self

        Raises
        ------
        FailedRunsError
            With all runs, if they cannot be analysed.
        """
        self._start_fit()
        event = Event(self.above, self.below)
        if is_automatic(self.model):
            self._fit_table(event, X, y, sample_weight=sample_weight, groups=groups)
        elif y is not None or sample_weight is not None or groups is not None:
            raise ValueError(
                'With a model, fit() makes its own runs. For a table, use model="auto".'
            )
        else:
            self._fit_model(event, X)
        return self

    def _factors(self, joint: Joint) -> dict[str, list[int]]:
        return read_feature_groups(self.feature_groups, joint.names, len(joint))

    def _output_number(self, names: Array) -> int:
        if self.output is None and len(names) > 1:
            raise bad_option("output", None, f"the name or number of one of {len(names)} outputs")
        return output_number(self.output or 0, names)

    def _fit_model(self, event: Event, X: Any) -> None:
        table = None if X is None else read_table(X)
        joint, journal = (
            read_distributions(self.distributions, table),
            open_journal(self.journal, self.model),
        )
        self._factors(joint)  # Bad groups are refused before any run.
        random_state = self.random_state if journal is None else journal.seed(self.random_state)
        seed = int(as_generator(random_state).integers(2**32))
        running = {
            "vectorized": self.vectorized,
            "nan_policy": self.nan_policy,
            "n_jobs": self.n_jobs,
        }
        growing = GrowingRuns(
            self.model, joint, "auto", journal=journal, repeats_a_run=self.check_noise, **running
        )
        runs, workers = growing.runs, count_workers(self.n_jobs)
        codes: set[float] = set()  # Later runs may widen the range until a code is lost in it.

        def run(rows: Array) -> Array:
            growing.add(joint.decode(rows))
            number = self._output_number(runs.names)
            codes.update(repeated_codes(runs.values[:, number]))
            cleared = replace(runs, values=runs.values.copy())
            with collect_warnings():  # The codes of all batches are told once, at the end.
                clear_failure_codes(cleared, self.nan_policy, codes)
            given, y = runs.values[:, number], cleared.values[:, number]
            codes.update(given[np.isnan(y) & ~np.isnan(given)].tolist())
            if self.nan_policy == "raise":
                check_failures(cleared, "raise")
            return y

        from tqdm.auto import tqdm  # It is slow to import.

        bar = tqdm(total=self.max_runs, disable=not self.verbose, unit="run")

        def show(n_runs: int, bracket: Bracket) -> None:
            bar.set_postfix_str("p = {1:.3g} [{0:.3g}, {2:.3g}]".format(*bracket), refresh=False)
            bar.update(n_runs - bar.n)

        batch = workers * -(-_SMALLEST_BATCH // workers)
        settings = self.max_runs, batch, self.tol, self.confidence_level, seed
        search = LimitSearch(ScoreSpace(joint), event, run, *settings, show)
        with bar, growing.attach_to_errors():
            is_confirmed = search.complete()
            number = self._output_number(runs.names)
            name, given = runs.names[number], runs.values[:, number].copy()
            clear_failure_codes(runs, self.nan_policy, codes)
            if search.state is None:
                raise _too_few(search.y, name)
            self.is_counted_, self._pending = False, search.X[np.isnan(search.y)]
            assessment = self._assess(search.state, seed)
            interval = assessment.interval.of_event(search.state)
            failed = np.isnan(search.y)
            is_sound = _judge_failures(search.state, search.X, failed)
            if not is_sound:
                interval, assessment = _as_guess(interval, assessment, search.state)
            elif failed.any():
                message = f"{failed.sum()} of {len(failed)} runs failed, and are left out."
                note("failed_runs", message, "corrected")
            if (failed & (event.happened(given) == 1)).any():
                interval = self._with_codes_as_events(interval, search, given)
                assessment, is_sound = replace(assessment, doubtful=1.0), False
            self._conclude(
                assessment, interval, event.label(name), search.history[:-1], len(search.y)
            )
            self.converged_ = is_confirmed and is_sound
            self.design_, self.outputs_ = growing.data()
            self._names = joint.names
            self._say_how_it_ended(is_learned_law=any(m.learned for m in joint.marginals))

    @single_threaded_blas()
    def _with_codes_as_events(
        self, interval: Bracket, search: LimitSearch, given: Array
    ) -> Bracket:
        """A value such as 9999 beyond the limit may stand for a crash, or for a collapse."""
        warn(
            "failure_code",
            "Some runs gave what looks like a code, and lies beyond the limit. The interval allows "
            "for both readings. Return nan for a run that failed, and inf or -inf for the event.",
            "widened",
        )
        event = search.event
        is_code = np.isnan(search.y) & (event.happened(given) == 1)
        y = np.where(is_code, np.copysign(np.inf, given - event.limits[0]), search.y)
        done = ~np.isnan(y)
        state = LimitState.fit(search.space, event, search.X[done], y[done])
        look = Look.of(state, self.confidence_level, np.random.default_rng(search.seed))
        return interval._replace(high=max(interval.high, look.bracket.of_event(state).high))

    def _say_how_it_ended(self, is_learned_law: bool) -> None:
        if is_learned_law:
            warn(
                "rare_event",
                "The distributions were learned from X, and end where its rows do. The results "
                "hold for that law. Give the distributions, if the event lies in their tails.",
            )
        if not self.converged_ and self.n_evaluations_ == self.max_runs:
            note(
                "few_rows",
                f"After {self.n_evaluations_} runs the probability is not confirmed, which takes "
                f"over {CONFIRMING_RUNS} more once it has settled. Raise max_runs.",
            )

    def _fit_table(self, event: Event, X: Any, y: Any, **metadata: Any) -> None:
        sample = self._read(X, y, metadata)
        joint = law_of(sample, self.distributions, keeps_missing=False)
        if joint is None:
            raise ValueError(
                "The inputs depend on each other in a way that no correlation describes, so their "
                "tails cannot be learned. Give distributions, or count the rows with analyze."
            )
        encoded, values = joint.encode(sample.table), sample.outputs.variables[0].values
        joint.check_support(encoded)
        whole, name = ~np.isnan(encoded).any(axis=1), sample.outputs.names[0]
        done, finite = np.flatnonzero(whole & ~np.isnan(values)), whole & np.isfinite(values)
        if finite.sum() < FEWEST_RUNS or not np.ptp(values[finite]):
            raise _too_few(values[whole], name)
        with single_threaded_blas():
            state = LimitState.fit(ScoreSpace(joint), event, encoded[done], values[done])
        self._names = sample.table.names
        self._pending = encoded[whole & np.isnan(values)]
        assessment = self._assess(state, int(as_generator(self.random_state).integers(2**32)))
        interval = assessment.interval.of_event(state)
        self.is_counted_, least = False, _ANY
        if follows_law(sample, self.distributions):
            happened = event.happened(values)
            least = self._count(np.nan_to_num(happened, nan=state.sign < 0), sample)
            counted = self._count_with_failures(happened, encoded, sample)
            interval, assessment = self._with_count(
                interval, counted, assessment, np.nansum(happened)
            )
        is_sound = _judge_failures(state, encoded[whole], np.isnan(values[whole]))
        if not is_sound:
            interval, assessment = _as_guess(interval, assessment, state, least)
        self._conclude(assessment, interval, event.label(name), [], 0)
        self.history_["runs"] = np.array([len(done)])
        self.n_samples_, self.design_, self.outputs_ = sample.n_rows, None, None
        is_settled = assessment.bracket.is_within(self.tol)
        self.converged_ = is_sound and is_settled and not self.is_counted_

    def _read(self, X: Any, y: Any, metadata: dict[str, Any]) -> Sample:
        if X is None or y is None:
            raise ValueError(
                'model="auto" learns from a table of runs, which requires y to be passed, but the '
                "target y is None, or X is. Call fit(X, y), or give a function as the model."
            )
        sample = read_sample(X, y, target_type="numeric", **metadata)
        j, outputs = self._output_number(sample.outputs.names), sample.outputs
        sample = replace(sample, outputs=Outputs([outputs.variables[j]], outputs.names[[j]]))
        sample = examine(sample, self.nan_policy, has_law=not is_learned(self.distributions))
        check_inputs_finite(sample.table, self.nan_policy)
        check_outputs_present(sample.outputs, self.nan_policy)
        refuse_design(sample)
        return sample

    def _count(self, happened: Array, sample: Sample) -> Bracket:
        rows = np.flatnonzero(~np.isnan(happened))
        mean_weight = sample.sampling.mean_weight if len(rows) == sample.n_rows else 1.0
        share, low, high = event_probability(
            happened[rows], sample.sampling.take(rows), mean_weight, self.confidence_level
        )
        return Bracket(low, share, high)

    def _count_with_failures(self, happened: Array, X: Array, sample: Sample) -> Bracket:
        """Runs may fail because they pass the limit, so the surrogate gives their verdicts."""
        seen = self._count(happened, sample)
        failed = np.isnan(happened) & ~np.isnan(X).any(axis=1)
        if not failed.any():
            return seen
        noise = np.random.default_rng(self._seed).standard_normal(failed.sum())
        filled = happened.copy()
        filled[failed] = self._state.expects_event(X[failed], noise)
        counts = [[np.sum(own == 1), np.sum(own == 0)] for own in (filled[failed], happened)]
        counted = self._count(filled, sample).spanning(seen)
        if stats.fisher_exact(counts).pvalue > _LINK_LEVEL:
            return counted
        note(
            "linked_failures",
            f"The surrogate puts {counts[0][0]} of the {failed.sum()} failed runs in the event, "
            "which is not the share of the other runs. They count by its verdict.",
            "corrected",
        )
        # If noise made them fail, all of them may lie on the side to which they lean.
        filled[failed] = counted.value > seen.value
        return counted.spanning(self._count(filled, sample))

    def _with_count(
        self, interval: Bracket, counted: Bracket, assessment: Assessment, n_events: float
    ) -> tuple[Bracket, Assessment]:
        """A sample's own count checks the surrogate, and takes its place where it tells more."""
        reach = np.sqrt(2)  # Two intervals of 95% must not be called apart by chance.
        is_apart = interval.low > counted.high * reach or interval.high < counted.low / reach
        if is_apart:
            warn(
                "poor_fit",
                "The surrogate disagrees with how often the runs pass the limit. The probability "
                "is their count, and the indices' intervals span every value.",
                "widened",
            )
            assessment = replace(assessment, doubtful=1.0)
        is_guess = any(marginal.learned for marginal in self._state.space.joint.marginals)
        is_guess |= not self._state.score >= _LITTLE_NOISE
        is_wider = interval.high - interval.low > counted.high - counted.low
        if not (is_apart or is_guess or is_wider):
            return interval, assessment
        self.is_counted_ = True
        if is_guess:
            note(
                "rare_event",
                "The runs do not show the tails of a learned law or of noise, so the probability's "
                "interval is that of counting them. Only a smooth model of given distributions "
                "has a narrower one.",
                "widened",
            )
            # The indices rest on as few rows of the tail as the count does.
            doubtful = min(assessment.doubtful + 1 / np.sqrt(4 + n_events), 1)
            assessment = replace(assessment, doubtful=doubtful)
        if not (counted.value or is_apart):
            counted = counted._replace(value=min(interval.value, counted.high))
        is_sample = is_learned(self.distributions) or is_ignored("wrong_distribution")
        if not (is_sample or counted.low <= interval.value <= counted.high):
            note(
                "wrong_distribution",
                f"The runs give a probability of {counted.value:.3g}, and the surrogate "
                f"{interval.value:.3g}. They may be no sample of the given distributions, so the "
                "interval holds both.",
                "widened",
            )
            counted = counted.spanning(interval)
        return counted, assessment

    @single_threaded_blas()
    def _assess(self, state: LimitState, seed: int) -> Assessment:
        self._state, self._seed = state, seed
        factors, rng = self._factors(state.space.joint), np.random.default_rng(seed)
        assessment = Assessment.of(state, list(factors.values()), self.confidence_level, rng)
        if state.is_barred and state.sign > 0:
            warn(
                "rare_event",
                "The output stops at a floor or a ceiling, and never passes the limit. To count "
                "the runs that reach it, give a limit just inside it.",
                "widened",
            )
            interval = assessment.interval._replace(value=0.0)
            return replace(assessment, interval=interval, doubtful=1.0)
        if assessment.bracket.value == 0:
            how = "never" if state.sign > 0 else "always"
            warn(
                "rare_event",
                f"The surrogate {how} passes the limit, but for a chance below "
                f"{LEAST_PROBABILITY:g}, so the indices are unknown. Check the limit's units.",
                "withheld",
            )
        return assessment

    def _conclude(
        self,
        assessment: Assessment,
        interval: Bracket,
        label: str,
        history: list[tuple[int, Bracket]],
        n_runs: int,
    ) -> None:
        joint = self._state.space.joint
        factors = self._factors(joint)
        first, total = (
            own[:, None, factor_numbers(factors)] for own in (assessment.first, assessment.total)
        )
        by_simulation = {"importances": total, "first_order": first, "total_order": total}
        self._simulations = by_simulation | {
            "probability": np.full((len(total), 1), interval.value)
        }
        indices = {name: own.mean(axis=0).clip(0, 1) for name, own in self._simulations.items()}
        # A share below this may not have shown among the failures that were redrawn.
        reach = assessment.doubtful + 5e-4
        margins = {name: np.full((2, *indices[name].shape), reach) for name in by_simulation}
        margins["probability"] = np.diff(interval)[:, None]
        self._set_features(len(joint), joint.names)
        estimates = Estimates(indices, np.ones(1), margins=margins)
        self._store(
            estimates, np.array([label], dtype=object), factors if self.feature_groups else None
        )
        self.probability_ = interval.value
        self.probability_interval_ = Interval(interval.low, interval.high)  # type: ignore[arg-type]
        self.design_point_ = joint.decode(assessment.design_point)[0]
        self.distributions_, self.model_score_ = joint, self._state.score
        self.n_evaluations_ = n_runs
        sizes, brackets = zip(*history, (n_runs, interval), strict=True)
        low, value, high = np.transpose(brackets)
        self.history_ = Summary(runs=np.array(sizes), probability=value, low=low, high=high)

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        return super()._summary_columns(output) | {"design_point": self.design_point_}

    def _summary_notes(self) -> list[str]:
        low, high = self.probability_interval_
        chance = f"{self.probability_:.3g} [{low:.3g}, {high:.3g}]"
        return [f"The probability of {self.output_names_[0]} is {chance}.", *self.notes_]

    def next_runs(self, count: int) -> tuple[Array, Array | None]:
        """Encoded rows for `suggest_runs`, and the names that the runs' columns had.

        :meta private:
        """
        rng = np.random.default_rng([self._seed, len(self._state.latent.rows), len(self._pending)])
        with single_threaded_blas():
            look = Look.of(self._state, self.confidence_level, rng)
            return next_points(self._state, look, self._pending, count, rng), self._names

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: the independent simulations on the surrogate. No run is made again."""
        count = max(len(self._simulations["importances"]), 2)
        return ResamplingPlan("simulation", count, replace=True, limits=self._index_ranges())

    def replicate(self, X: Any, y: Any, resamples: Resamples, **options: Any) -> Estimates:
        """For `Bootstrap`: the indices as other simulations might have given them."""
        n = len(self._simulations["importances"])
        weights = np.random.default_rng(resamples.seeds).standard_normal((len(resamples), n))
        weights /= np.sqrt(n * max(n - 1, 1))
        indices = {
            name: self.estimates_.indices[name] + np.tensordot(weights, own - own.mean(axis=0), 1)
            for name, own in self._simulations.items()
        }
        return Estimates(indices, np.ones((len(resamples), 1)))


def _judge_failures(state: LimitState, X: Array, failed: Array) -> bool:
    """False if the model fails where the event is, which the surrogate can then only guess."""
    if not failed.any():
        return True
    beyond = failed[state.expects_event(X) == (state.sign > 0)]
    if len(beyond) and beyond.mean() > 1 / 2:
        warn(
            "linked_failures",
            f"{beyond.sum()} of the {len(beyond)} runs beyond the limit failed, so the "
            "surrogate guesses there. If such a failure is the event, let the model return "
            "inf, or -inf below a limit.",
            "widened",
        )
        return False
    return True


def _as_guess(
    interval: Bracket, assessment: Assessment, state: LimitState, least: Bracket = _ANY
) -> tuple[Bracket, Assessment]:
    """Where the runs failed, the output may not reach the limit. `least` is the count if so."""
    if state.sign > 0:
        interval = interval._replace(low=min(interval.low, least.low))
    else:
        interval = interval._replace(high=max(interval.high, least.high))
    return interval, replace(assessment, doubtful=1.0)


def _too_few(y: Array, name: str) -> ValueError:
    values = y[np.isfinite(y)]
    if len(values) >= FEWEST_RUNS:
        return ValueError(
            f"{name} is {values[0]:.6g} in all {len(values)} runs, so nothing shows where the "
            "limit lies. Give the quantity that is compared with the limit, and not the verdict."
        )
    return ValueError(
        f"{len(values)} sample(s) have a value of {name}, and a surrogate needs {FEWEST_RUNS}. "
        "Add runs, or repair the model."
    )
