"""Double the sample until a measure's estimates settle, or the budget is spent."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from ..core import (
    Array,
    Finding,
    ImportanceSelector,
    Seed,
    Stored,
    also_ignoring,
    announce,
    as_generator,
    capabilities_of,
    check_between,
    check_flag,
    check_integer,
    check_memory,
    check_workers,
    collect_warnings,
    unwrap,
    varies,
)
from ..distributions import Joint, read_distributions, unit_points
from ..execution import GrowingGradient, GrowingRuns, is_automatic, open_journal
from ..model_based import DGSM
from ..reliability import ReliabilitySensitivity
from ..surrogates import MOST_RUNS
from ..variance import REPEATS
from ._assisted import SurrogateAssisted
from ._bootstrap import Bootstrap
from ._suggesting import suggest_runs

# With fewer, two poor estimates agree by chance too often, as the study `constants` shows.
_FIRST_ROWS, _FIRST_BASE_POINTS = 256, 32
# A surrogate's first round. Its error falls so fast that the rounds also stop between doublings.
_FIRST_RUNS = 32
# A surrogate is believed only after so many runs that were not chosen. A region with a probability
# of 2.3% then holds one of them in 19 studies of 20.
_PLAIN_RUNS = 128
# The runs that confirm a surrogate are at least so many, and this share of all before them.
_FEWEST_FRESH, _FRESH_SHARE = 16, 0.25
# Noise only loosens the bounds of DGSM. By this share of the largest, they serve as well.
_LOOSER = 0.02


@dataclass(frozen=True)
class SequentialResult(Stored):
    """What `run_until_converged` returns.

    Attributes
    ----------
    estimator : estimator
        A clone, fitted to all runs. A measure of a design now has ``model="precomputed"``.
    converged : bool
        True if the estimates settled, False if the budget ended the study.
    reason : {"converged", "max_runs"}
    n_runs : int
    change : float
        The largest change of an importance in the last round; inf if there was only one.
    sizes : ndarray of shape (n_rounds,)
        The number of runs after each round.
    importances : ndarray of shape (n_rounds, n_features)
    X, y : array or data frame
        All runs, for another measure or for `Bootstrap`. A noisy model's design is there twice.
    half_width : float
        With ``model="auto"``, half the width of the widest interval in the last round. Else NaN.
    unseen : float
        The probability of a region that all runs may have missed: a larger one is met in 19
        studies of 20. Nothing is known of the model in such a region.

    Examples
    --------
    >>> from sensest import Sobol, run_until_converged
    >>> from sensest.datasets import ishigami
    >>> problem = ishigami()
    >>> study = (Sobol("precomputed"), problem.function, problem.marginals)
    >>> run_until_converged(*study, tol=1e-9, max_runs=1000, random_state=0)
    SequentialResult(converged=False, n_runs=996, change=..., unseen=...)
    """

    estimator: Any = field(repr=False)
    converged: bool
    n_runs: int
    change: float
    sizes: Array = field(repr=False)
    importances: Array = field(repr=False)
    X: Any = field(repr=False)
    y: Any = field(repr=False)
    half_width: float = field(default=np.nan, repr=False)
    unseen: float = np.nan

    @property
    def reason(self) -> str:
        """What ended the study."""
        return "converged" if self.converged else "max_runs"


@dataclass(frozen=True)
class _Source:
    """`rows(done, wanted)` gives the rows of the units from `done` up to `wanted`."""

    rows: Callable[[int, int], Array]
    rows_per_unit: int
    first_size: int
    #: Whether a surrogate is learned from them, whose intervals say when to stop.
    feeds_surrogate: bool = False
    #: Whether that surrogate chooses the rows of the later rounds.
    chooses: bool = False


def _designed_rows(measure: Any) -> _Source:
    def design(n_base: int) -> Array:
        return np.asarray(measure.set_params(n_base=n_base).make_design())

    small = design(2)
    if not np.array_equal(small, design(8)[: len(small)]) or getattr(measure, "n_candidates", None):
        raise ValueError(
            "A larger design of this measure does not start with the smaller one, so runs would "
            'be wasted. Use a sampler other than "lhs", and no n_candidates.'
        )
    block_size = measure.design_size()[1]
    return _Source(lambda done, n: design(n)[done * block_size :], block_size, _FIRST_BASE_POINTS)


def _sampled_rows(joint: Joint, sampler: str, max_runs: int, seed: int) -> _Source:
    if sampler == "lhs":  # It is drawn whole, however few of its rows are run.
        subject = f"A Latin hypercube of max_runs={max_runs:,} rows"
        check_memory(16 * int(max_runs) * len(joint), subject, "Lower max_runs, or change sampler.")
    draw = unit_points(max_runs, len(joint), sampler, seed)
    return _Source(lambda done, n: joint.decode(joint.from_unit(draw(n - done))), 1, _FIRST_ROWS)


def _round_sizes(source: _Source, n_start: int | None, max_runs: int) -> list[int]:
    """Doublings, and then what is left of the budget. A small budget still gets three rounds."""
    most = max_runs // source.rows_per_unit
    largest = most if source.feeds_surrogate else 2 ** max(1, most.bit_length() - 3)
    first = int(n_start or min(source.first_size, largest))
    if most < first:
        needed = first * source.rows_per_unit
        raise ValueError(f"The first round takes {needed} runs. Raise max_runs from {max_runs}.")
    sizes = [first << doubling for doubling in range((most // first).bit_length())]
    if source.feeds_surrogate:
        sizes = sorted({*sizes, *(3 * size // 2 for size in sizes if 3 * size // 2 < most)})
    return sizes if sizes[-1] == most else [*sizes, most]


def _has_settled(sizes: list[int], history: list[Array], tol: float) -> bool:
    """One small change can be luck, so the one before it must be small too."""
    if len(history) < 3 or sizes[-1] < 2 * sizes[-2]:
        return False
    before, last = np.abs(np.diff(history[-3:], axis=0)).max(axis=1)
    return bool(last <= tol and before <= 2 * tol)


def _half_width(estimator: Any) -> float:
    """Of the widest interval of any input's index; inf while the surrogate explains too little."""
    nesting = unwrap(estimator)
    measure, result = nesting.measure, nesting.outermost
    if np.max(measure.source.missed) == 1:
        return np.inf
    if not isinstance(result, Bootstrap):
        result = Bootstrap(FrozenEstimator(measure), n_jobs=measure.n_jobs, random_state=0).fit()
    intervals = (result.intervals_[name] for name in measure.estimates_.by_column())
    return max(float(np.max(high - low)) / 2 for low, high in intervals)


class _Rounds:
    """Fits an estimator to ever more runs. Those of a noisy model's design are made twice."""

    def __init__(self, estimator: Any, source: _Source, growing: GrowingRuns, budget: int) -> None:
        self.estimator, self._source, self._growing = estimator, source, growing
        self._budget = budget
        #: None until a few rows have been run again.
        self._is_noisy: bool | None = None
        self.findings: list[Finding] = []
        self.half_width = np.nan
        #: The units that came from the source's own sequence.
        self.n_plain = 0

    @property
    def n_runs(self) -> int:
        return len(self._growing) * (1 if self._growing.runs.repeats is None else 2)

    @property
    def most_units(self) -> int:
        return self._budget // (self._source.rows_per_unit * (2 if self._is_noisy else 1))

    def _add_plain(self, count: int) -> None:
        self._growing.add(self._source.rows(self.n_plain, self.n_plain + count))
        self.n_plain += count

    def fit(self, size: int) -> None:
        """Make the runs that this many units lack, and fit to all."""
        growing, source = self._growing, self._source
        done = len(growing) // source.rows_per_unit
        if size > done:
            if source.chooses and 0 < done < size <= MOST_RUNS:
                growing.add(np.asarray(suggest_runs(self.estimator, size - done)))
            else:
                self._add_plain(size - done)
        if self._is_noisy:
            growing.run_twice()
        # Each output was taken from its own row.
        ignored = ["misaligned", "noise"] if self._is_noisy is False else ["misaligned"]
        # More runs end some doubts, so only the last round's findings count.
        with collect_warnings() as self.findings, also_ignoring(ignored):
            self.estimator.fit(*growing.data())
            if source.feeds_surrogate:
                self.half_width = _half_width(self.estimator)

    def confirm(self, tol: float) -> bool:
        """Try the surrogate on fresh runs from the inputs' law, and then learn from those too.

        Its own intervals know nothing of a region that no run has met.
        """
        growing, source = self._growing, unwrap(self.estimator).measure.source
        done = len(growing)
        wanted = max(_PLAIN_RUNS - self.n_plain, _FEWEST_FRESH, round(_FRESH_SHARE * done))
        count = min(wanted, self.most_units - done)
        if count < _FEWEST_FRESH:
            return False
        self._add_plain(count)
        X, Y = growing.runs.design.A[done:], growing.runs.values
        rows = np.isfinite(Y[done:]).all(axis=1)
        errors = source.model.expect(source.inputs, X[rows]) - Y[done:][rows]
        variances = np.nanvar(np.where(np.isfinite(Y), Y, np.nan), axis=0)
        # The held-out score allows for noise, but is itself uncertain.
        allowed = (tol + 2 * source.unexplained) * variances
        self.fit(len(growing))
        is_foreseen = rows.any() and (np.mean(errors**2, axis=0) <= allowed + 1e-300).all()
        return bool(is_foreseen and self.half_width <= tol)

    def rule_out_noise(self, size: int, tol: float) -> bool:
        """Rule out that noise adds over `tol`, or take it out. False if the budget allows neither.

        Repeats break the rule that no row is run twice, so they need a clear reason.
        """
        measure = unwrap(self.estimator).measure
        inflation = measure.noise_inflation() if hasattr(measure, "noise_inflation") else None
        if inflation is None:
            return True
        if isinstance(measure, DGSM):
            tol = max(tol, _LOOSER * measure.importances_.max())
        if np.median(inflation) <= tol and all(found.code != "noise" for found in self.findings):
            return True
        if self._is_noisy is not None or self.n_runs + REPEATS > self._budget:
            return False
        self._budget -= REPEATS
        noisy = measure.find_noisy_outputs(self._growing.model, self._growing.runner)
        self._is_noisy = len(noisy) > 0
        if size > self.most_units:
            return False
        self.fit(size)
        return True


def _run_rounds(
    estimator: Any,
    source: _Source,
    growing: GrowingRuns,
    plan: list[int],
    tol: float,
    max_runs: int,
) -> SequentialResult:
    rounds = _Rounds(estimator, source, growing, max_runs)
    sizes: list[int] = []
    counts: list[int] = []
    history: list[Array] = []

    def has_settled() -> bool:
        if source.feeds_surrogate:
            return bool(rounds.half_width <= tol)
        return _has_settled(sizes, [*history, unwrap(estimator).outermost.importances_], tol)

    with growing.attach_to_errors():
        for planned in plan:
            size = min(planned, rounds.most_units)
            if sizes and size <= sizes[-1]:  # Fresh runs may have passed this round.
                continue
            sizes.append(size)
            rounds.fit(size)
            is_sound = rounds.rule_out_noise(size, tol if has_settled() else np.inf)
            # An output that has not varied yet, as before a rare event, has settled on nothing.
            converged = bool(varies(growing.runs.values).any()) and is_sound and has_settled()
            if converged and source.feeds_surrogate:
                converged = rounds.confirm(tol)
                sizes[-1] = len(growing)
            history.append(unwrap(estimator).outermost.importances_)
            counts.append(rounds.n_runs)
            if converged:
                break
        for finding in rounds.findings:
            announce(finding)
    change = float(np.abs(history[-1] - history[-2]).max()) if history[1:] else np.inf
    X, y = growing.data()
    course = np.array(counts), np.array(history)
    return SequentialResult(
        estimator,
        converged,
        rounds.n_runs,
        change,
        *course,
        X,
        y,
        rounds.half_width,
        1 - 0.05 ** (1 / rounds.n_plain),
    )


def run_until_converged(
    estimator: Any,
    model: Any,
    distributions: Any,
    *,
    tol: float = 0.01,
    max_runs: int = 100_000,
    n_start: int | None = None,
    sampler: str | None = None,
    vectorized: bool | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    journal: Any = None,
) -> SequentialResult:
    """Run a model on a sample that doubles until the importances settle, and keep every run.

    They have settled when the last doubling moved none by more than `tol`, and the one before
    it by no more than twice that. A measure with ``model="auto"``, such as ``Sobol()``, chooses
    its runs as `suggest_runs` does, until each interval is at most ± `tol` and fresh runs confirm
    that. If the model proves noisy, each row of a design is run twice, within the same budget.

    Parameters
    ----------
    estimator : measure, or a wrapper or pipeline around one
        Given-data or model-based. It is cloned. A model-based measure's own `distributions` are
        replaced, and unless it is "auto" so are its `model` and `n_base`.
    model : callable, Command or FrozenEstimator
    distributions : list, dict or Nataf
    tol : float, default=0.01
        In the unit of `importances_`, which for `Morris` is the output's.
    max_runs : int, default=100000
        The budget of model runs. It is never exceeded, and the last round uses what is left.
    n_start : int, optional
        The first round's rows (by default 256, or 32 for a surrogate), or base points (32).
    sampler : {"sobol", "halton", "lhs", "random"}, optional
        By default a model-based measure's own, and "random" for a given-data measure. If it is
        given, a surrogate chooses no runs, so that any measure can analyse them.
    vectorized : bool, optional
    n_jobs : int, optional
    random_state : None, int, RandomState or Generator
    journal : str or path, optional
        A file that stores each run as it ends, so that a later call goes on from there. These four
        default to the measure's own, as do `nan_policy`, `batch_size` and `verbose`.

    Returns
    -------
    SequentialResult
        Check its `converged`.

    Raises
    ------
    FailedRunsError
        With the runs of all rounds, if the model or the measure fails.

    Examples
    --------
    >>> from sensest import Sobol, run_until_converged
    >>> from sensest.datasets import ishigami
    >>> problem = ishigami()
    >>> result = run_until_converged(
    ...     Sobol("precomputed"), problem.function, problem.marginals, tol=0.01, random_state=0
    ... )
    >>> result.reason, result.estimator.total_order_.round(2)
    ('converged', array([0.56, 0.44, 0.24, 0.  ]))
    """
    check_between("tol", tol, 0)
    check_integer("max_runs", max_runs, 2)
    check_integer("n_start", n_start, 2, also=[None])
    estimator, joint = clone(estimator), read_distributions(distributions)
    nesting = unwrap(estimator, fitted=False)
    if nesting.frozen:
        raise ValueError(
            "A frozen measure cannot be fitted to the new runs. Pass it without FrozenEstimator."
        )
    measure = nesting.measure
    if isinstance(measure, ReliabilitySensitivity):
        raise ValueError(
            "ReliabilitySensitivity runs until it converges by itself. Call its fit()."
        )
    if isinstance(measure, SurrogateAssisted):
        measure.set_params(distributions=deepcopy(distributions))
    parts = [*nesting.steps, *nesting.wrappers, measure]

    def option(name: str, given: Any = None, default: Any = None) -> Any:
        """As given here, or else by the innermost estimator that has it."""
        values = [given, *(getattr(part, name, None) for part in reversed(parts))]
        return next((value for value in values if value is not None), default)

    vectorized, n_jobs = option("vectorized", vectorized, True), option("n_jobs", n_jobs)
    check_flag("vectorized", vectorized)
    check_workers(n_jobs, 0)
    random_state = option("random_state", random_state)
    journal = open_journal(option("journal", journal), model)
    if journal is not None:
        random_state = journal.seed(random_state)
    if getattr(measure, "journal", None) is not None:
        measure.set_params(journal=None)  # It will only read the runs.
    growing = GrowingRuns(
        model,
        joint,
        option("response_method", default="auto"),
        vectorized=vectorized,
        batch_size=option("batch_size"),
        nan_policy=option("nan_policy", default="raise"),
        n_jobs=n_jobs,
        verbose=option("verbose", default=0),
        journal=journal,
        repeats_a_run=option("check_noise", default=True),
    )
    seed = int(as_generator(random_state).integers(2**63))
    if not capabilities_of(measure).makes_design:
        source = _sampled_rows(joint, sampler or "random", max_runs, seed)
    elif is_automatic(measure.model):
        measure.set_params(distributions=deepcopy(distributions), random_state=seed)
        source = _sampled_rows(joint, option("sampler", sampler), max_runs, seed)
        source = replace(
            source,
            first_size=_FIRST_RUNS,
            feeds_surrogate=True,
            chooses=sampler is None and not nesting.steps,
        )
    else:
        measure.set_params(
            model="precomputed", distributions=deepcopy(distributions), random_state=seed
        )
        source = _designed_rows(measure.set_params(sampler=option("sampler", sampler)))
    sizes = _round_sizes(source, n_start, int(max_runs))
    n_bytes = 16 * sizes[0] * source.rows_per_unit * len(joint)
    check_memory(n_bytes, f"A first round of n_start={sizes[0]:,}", "Lower n_start.")
    gradient = getattr(measure, "gradient", None)
    if gradient is not None:
        measure.set_params(gradient=GrowingGradient(gradient, growing.runner))
    result = _run_rounds(estimator, source, growing, sizes, tol, int(max_runs))
    if isinstance(nesting.outermost, ImportanceSelector):
        nesting.outermost.shape_outputs()
    if gradient is not None:
        measure.gradient = unwrap(estimator).measure.gradient = gradient
    return result
