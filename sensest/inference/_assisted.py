"""Any given-data measure from few runs, through a surrogate that is checked against them."""

from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import clone
from sklearn.base import MetaEstimatorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from ..core import (
    Array,
    Capabilities,
    Estimates,
    ImportanceSelector,
    Measure,
    MonteCarloTest,
    RefusalError,
    Resamples,
    ResamplingPlan,
    Sample,
    Seed,
    Workers,
    also_ignoring,
    announce,
    as_container,
    as_generator,
    bad_option,
    capabilities_of,
    check_integer,
    collect_warnings,
    default_names,
    examine,
    first_few,
    fitted_attributes,
    note,
    read_sample,
    records_findings,
    refuse,
    settled_codes,
)
from ..designs import FrameLayout
from ..distributions import HasDistributions, is_learned
from ..execution import RefusesFittedModel
from ..given_data import PartitionMeasure
from ..model_based import Emulator, check_surrogate_option, law_of
from ..surrogates import CLOSE_FIT, follows_law
from ._fitted import FitArguments, FittedMeasure
from ._simulation import Simulation

# The simulated runs of a partition measure, whose error is then about 0.002, and those of any other
# measure, whose time may grow with their square.
_PARTITION_RUNS, _OTHER_RUNS = 2**16, 2**13
# The most values that the simulated runs may hold, unless that leaves fewer than so many runs.
_MOST_VALUES, _FEWEST_RUNS = 2**23, 2**11
# A table with this share of the simulated runs gains too little from them.
_ENOUGH_SHARE = 0.125
# A plain measure refuses these, and a surrogate under a known law does not mind them.
_MADE_UP_FOR = ("few_rows", "grid", "chosen_runs")
# The attributes that are not taken from the measure.
_OWN = ("estimator_", "findings_", "notes_")
_TOO_MANY = "The runs are too many to gain from a surrogate, so this is the plain measure."


class SurrogateAssisted(
    HasDistributions, RefusesFittedModel, MetaEstimatorMixin, ImportanceSelector
):
    r"""A given-data measure from a hundred runs, by taking it on many runs of a surrogate.

    The result is checked against the real runs, and corrected where they disagree. Where no
    surrogate helps, it is the plain measure. It selects as the measure does, and `Bootstrap` and
    `PermutationTest` take it.

    Parameters
    ----------
    estimator : measure
        A given-data measure, or anything of your own with `fit` and `importances_`.
    model : "auto" or estimator, default="auto"
        The surrogate. An estimator is cloned, and trained on X and y as they are given.
    distributions : list, dict, Nataf or "independent", optional
        The inputs' law. By default it is learned from X, whose own error then dominates.
    n_samples : int or "auto", default="auto"
        The runs of the surrogate. "auto" is 65,536 for a partition measure, and else 8,192.
    random_state : None, int, RandomState or Generator
        For the surrogate's runs. None draws the same ones every time.

    Attributes
    ----------
    importances_ : ndarray of shape (n_features,)
        This and every other attribute of the measure is here too.
    model_ : estimator or None
        The surrogate. None if the table is too long, or its inputs too entangled, to need one.
    model_score_ : float
        Its R² on held-out rows, or NaN.
    output_assisted_ : ndarray of shape (n_outputs,)
        Whether each output's results come through the surrogate, or are the plain measure's.
    estimator_ : estimator
        The measure on the surrogate's runs, before the correction, or else on the real ones.

    See Also
    --------
    Sobol : Variance-based indices from the same surrogate.
    main_effects : Effect curves from it.

    Notes
    -----
    Let :math:`\hat\theta` be the measure on the surrogate's predictions plus resampled residuals.
    At the real rows, let :math:`d` be the measure of the real outputs less its mean over 12 sets of
    held-out predictions plus residuals, and :math:`v` the variance of those 12. The estimate is

    .. math:: \hat\theta + d \, \max(0, 1 - 4 v / d^2).

    Examples
    --------
    >>> from sensest import Delta, SurrogateAssisted, datasets
    >>> problem = datasets.ishigami()
    >>> X, y = problem.sample(100, random_state=0)
    >>> delta = SurrogateAssisted(Delta(), distributions=problem.marginals, random_state=0)
    >>> delta.fit(X, y).importances_.round(1)  # The truth is 0.263, 0.425, 0.210 and 0.
    array([0.3, 0.4, 0.2, 0. ])
    """

    capabilities: ClassVar = Capabilities(resamplable=True, permutable=True)
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}

    def __init__(
        self,
        estimator: Any,
        *,
        model: Any = "auto",
        distributions: Any = None,
        n_samples: int | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.model = model
        self.distributions = distributions
        self.n_samples = n_samples
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__") and not isinstance(self.estimator, type):
            inner = get_tags(self.estimator)
            tags.target_tags, tags.input_tags.allow_nan = (
                inner.target_tags,
                inner.input_tags.allow_nan,
            )
        return tags

    def _check_options(self) -> None:
        measure, can = self.estimator, capabilities_of(self.estimator)
        if can.wraps or can.makes_design or isinstance(measure, Pipeline | SurrogateAssisted):
            allowed = "a bare given-data measure (a wrapper or a pipeline goes around this one)"
            raise bad_option("estimator", measure, allowed)
        check_surrogate_option(self.model)
        check_integer("n_samples", self.n_samples, 256, also=("auto",))
        self._refuse_fitted_model()

    @records_findings
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Train the surrogate, take the measure on its runs, and check that against the real ones.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        sample_weight, groups : array-like of shape (n_samples,), optional
            As for a given-data measure's `fit`.

        Returns
        -------
        self
        """
        self._forget_fit()
        self._check_options()
        data = FitArguments.read(self.estimator, X, y, sample_weight, groups)
        plain, refusal = None, None
        with collect_warnings() as findings:
            try:
                plain = FittedMeasure(self.estimator, data)
            except RefusalError as error:
                if error.finding is None or error.finding.code not in _MADE_UP_FOR:
                    raise
                refusal = error
        sample = self._read(data)
        size = self._n_simulated(sample)
        emulator = self._train(sample, data, size, is_needed=plain is None)
        helps = np.zeros(len(sample.outputs.names), dtype=bool)
        if emulator is not None:
            is_sample = follows_law(sample, self.distributions)
            helps = _where_it_helps(emulator, size, refusal, is_sample)
        if plain is not None and len(plain.output_names) != len(helps):
            # A measure may join all outputs in one result, as the value of information does.
            helps = np.full(len(plain.output_names), helps.all())
        self._simulation = None
        if emulator is not None and helps.any():
            is_flat = np.ndim(as_container(data.y, "y")) == 1
            measure = clone(self.estimator, safe=False)
            self._simulation = Simulation.of(
                measure, emulator, size, FrameLayout.of(data.X), is_flat
            )
        if not helps.all():  # Otherwise they would speak of numbers that are not shown.
            for finding in findings:
                announce(finding)
        self._adopt(plain, helps, sample)
        self._emulator = emulator
        self.model_ = None if emulator is None else emulator.model.estimator
        self.model_score_ = np.nan if emulator is None else emulator.model.score
        return self

    @property
    def _nan_policy(self) -> str:
        """A measure from outside has judged the missing values in its own fit."""
        return getattr(self.estimator, "nan_policy", "omit")

    def _read(self, data: FitArguments) -> Sample:
        options: dict[str, Any] = {
            name: getattr(self.estimator, name)
            for name in ("categorical_features", "target_type")
            if isinstance(self.estimator, Measure) and hasattr(self.estimator, name)
        }
        options |= data.sampling.metadata
        with also_ignoring(data.ignored):
            sample = read_sample(data.X, data.y, **options)
            return examine(sample, self._nan_policy, has_law=not is_learned(self.distributions))

    def _n_simulated(self, sample: Sample) -> int:
        if not isinstance(self.n_samples, str):
            return int(self.n_samples)
        usual = _PARTITION_RUNS if isinstance(self.estimator, PartitionMeasure) else _OTHER_RUNS
        most = _MOST_VALUES // (sample.table.n_columns + len(sample.outputs.names))
        return min(usual, max(2 ** (most.bit_length() - 1), _FEWEST_RUNS))

    def _train(
        self, sample: Sample, data: FitArguments, size: int, is_needed: bool
    ) -> Emulator | None:
        model = self.model
        if isinstance(model, Emulator):  # A report's measures share one.
            if model.is_of(sample):
                return model
            model = "auto"
        is_needed |= self.distributions is not None
        if sample.n_rows >= size * _ENOUGH_SHARE and not is_needed:
            note("plain_measure", _TOO_MANY)
            return None
        joint = law_of(sample, self.distributions, self._nan_policy == "keep")
        if joint is None:
            note(
                "plain_measure",
                "The inputs depend on each other in a way that no correlation describes, so rows "
                "like theirs cannot be drawn. The results are those of the plain measure.",
            )
            return None
        seed = (
            0 if self.random_state is None else int(as_generator(self.random_state).integers(2**63))
        )
        given = as_container(data.X), as_container(data.y, "y")
        try:
            with collect_warnings() as findings:
                emulator = Emulator.of(sample, joint, model, self.distributions, seed, given)
        except ValueError as error:
            if is_needed or not isinstance(model, str):
                raise
            note("plain_measure", f"The results are those of the plain measure. {error}")
            return None
        for finding in findings:
            if finding.code != "poor_fit":  # The check against the runs takes its place.
                announce(replace(finding, is_warning=False))
        return emulator

    def _adopt(self, plain: FittedMeasure | None, helps: Array, sample: Sample) -> None:
        """Take the measure's attributes, with the indices of the surrogate where that helps."""
        simulation = self._simulation
        if simulation is None:
            assert plain is not None
            self.estimator_, estimates = plain.measure, plain.estimates
        else:
            self.estimator_, estimates = simulation.fitted, simulation.corrected()
            helps = helps[: len(estimates.deviations)]
        if plain is not None and simulation is not None and not helps.all():
            estimates = _by_output(helps, estimates, plain.estimates)
        view = copy(self.estimator_)
        if isinstance(view, Measure):
            view.restate(estimates)
        for name, value in fitted_attributes(view).items():
            if name not in _OWN:
                setattr(self, name, value)
        if not isinstance(view, Measure):
            (importances,) = by_output = estimates.indices["importances"]
            self._set_features(sample.table.n_columns, sample.table.names)
            self._set_importances(importances, by_output, default_names(1, "y"))
        self.estimates_, self.output_assisted_, self.n_samples_ = estimates, helps, sample.n_rows
        self.groups_ = None if sample.sampling.groups is None else sample.sampling.groups.codes
        self._view = view if isinstance(view, Measure) else None

    @property
    def emulator(self) -> Emulator | None:
        """The surrogate with its noise, if one was trained.

        :meta private:
        """
        return self._emulator

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        if self._view is not None:
            return self._view.select(importances, eligible)
        kept = np.ones(importances.shape, dtype=bool) & eligible
        if importances.ndim == 1 and hasattr(self.estimator_, "get_support"):
            kept &= self.estimator_.get_support()
        return kept

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        return {} if self._view is None else self._view.further_columns(output)

    def output_weights(self, deviations: Array) -> Array:
        """The outputs' shares in the aggregate, as the measure has them."""
        if self._view is None:
            return np.ones_like(deviations)
        return self._view.output_weights(deviations)

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: half of the rows, for the outputs that have the plain measure."""
        limits = {} if self._view is None else self._view.resampling_plan().limits
        return ResamplingPlan("row", self.n_samples_, False, tolerates_repeats=False, limits=limits)

    def _plain(self, X: Any, y: Any, metadata: dict[str, Any]) -> FittedMeasure:
        given = metadata.get("sample_weight"), metadata.get("groups")
        with collect_warnings(), also_ignoring(settled_codes(self.findings_)):
            return FittedMeasure(self.estimator, FitArguments.read(self.estimator, X, y, *given))

    def replicate(
        self,
        X: Any,
        y: Any,
        resamples: Resamples,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        **metadata: Any,
    ) -> Estimates:
        """For `Bootstrap`: the indices as other runs might have given them."""
        assisted = None
        if self._simulation is not None:
            error = self._simulation.error(Workers(n_jobs, verbose, "Surrogates"))
            indices = replace(self.estimates_, bracket=None)
            assisted = error.added_to(Estimates.stack([indices] * len(resamples)), resamples.seeds)
            if self.output_assisted_.all():
                return assisted
        plain = self._plain(X, y, metadata).replicate(
            resamples, n_jobs, verbose, with_own_margins=False
        )
        return plain if assisted is None else _by_output(self.output_assisted_, assisted, plain)

    def test_independence(
        self,
        X: Any,
        y: Any,
        test: MonteCarloTest,
        seed: int,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        **metadata: Any,
    ) -> Array:
        """For `PermutationTest`: the plain measure's p-values and noise floors."""
        return self._plain(X, y, metadata).test_independence(test, seed, n_jobs, verbose)


def emulator_for(sample: Sample, distributions: Any, seed: int, nan_policy: str) -> Emulator | None:
    """One to give as the `model` of several assisted measures. None if no law can be learned."""
    with collect_warnings():
        joint = law_of(sample, distributions, nan_policy == "keep")
        return None if joint is None else Emulator.of(sample, joint, "auto", distributions, seed)


def _where_it_helps(
    emulator: Emulator, size: int, refusal: RefusalError | None, is_sample: bool
) -> Array:
    """A mask of the outputs. The others fall back on the plain measure, if that is right."""
    names, helps = emulator.outputs.names, emulator.missed < 1
    if refusal is not None:
        # Nothing checks the tail of a surrogate against runs that are too few to show one.
        is_unchecked = refusal.finding is not None and refusal.finding.code == "few_rows"
        if not helps.all() or (is_unchecked and emulator.unexplained.max() > 1 - CLOSE_FIT):
            raise refusal
    elif not is_sample:
        if not helps.all():
            refuse(
                "wrong_distribution",
                "The runs are no sample of the given distributions, and no surrogate explains "
                f"{first_few(names[~helps])}. Add runs, or leave distributions out.",
                outputs=names[~helps],
            )
    elif emulator.table.n_rows >= size * _ENOUGH_SHARE:
        note("plain_measure", _TOO_MANY)
        return np.zeros_like(helps)
    elif not helps.all():
        message = (
            f"No surrogate explains {first_few(names[~helps])}, so that has the plain measure."
        )
        note("plain_measure", message, outputs=names[~helps])
    return helps


def _by_output(is_first: Array, first: Estimates, second: Estimates) -> Estimates:
    """Each output's numbers from one of the two, on one sample or many. `first` has no bracket."""
    n_leading = first.deviations.ndim - 1

    def choose(one: Any, other: Array, n_before: int) -> Array:
        return np.where(is_first.reshape(-1, *[1] * (other.ndim - n_before - 1)), one, other)

    indices = {
        name: choose(first.indices[name], own, n_leading) for name, own in second.indices.items()
    }
    margins, ours, theirs = {}, first.margins or {}, second.margins or {}
    for name in {**ours, **theirs}:
        nothing = np.zeros_like({**ours, **theirs}[name])
        margins[name] = choose(ours.get(name, 0), theirs.get(name, nothing), 1)
    bracket = second.bracket
    if bracket is not None:
        bracket = choose(
            np.expand_dims(first.indices["importances"], n_leading), bracket, n_leading + 1
        )
    deviations = np.where(is_first, first.deviations, second.deviations)
    units = None if second.units is None else np.where(is_first, np.inf, second.units)
    return Estimates(indices, deviations, bracket, first.axes, units, margins=margins)
