"""The base class of the variance-based measures, which also work from any table of runs."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats

from ..core import (
    Array,
    Estimates,
    Resamples,
    ResamplingPlan,
    Sample,
    Sampling,
    Workers,
    count_rows,
    given_metadata,
    read_metadata,
    records_findings,
    take_rows,
)
from ..designs import Inputs, PairDesign, pair_correlations
from ..distributions import Joint, is_learned, sampler_generator
from ..execution import (
    Runs,
    check_failures,
    empty_runs,
    is_automatic,
    is_precomputed,
    run_model,
)
from ..surrogates import (
    CLOSE_FIT,
    N_DRAWS,
    Chaos,
    Fitted,
    RunTable,
    Surrogate,
    Training,
    TrainingError,
    TrainingRuns,
    Variances,
    as_grouped_by_user,
    fit_like,
    without_each_fifth,
)
from ._real_rows import RealRowMeasure
from .checks import allow_for_unseen, check_ranges, tail_margins

# A judgement: an input with a smaller share moves no other's by more than a reader would care.
_NEGLIGIBLE = 0.01


def _variances_of(runs: Any, chaos: Chaos) -> Variances:
    return chaos.refitted(runs.X, runs.Y, runs.weights).variances()


def _have_same_codes(first: Joint, second: Joint) -> bool:
    pairs = zip(first.marginals, second.marginals, strict=True)
    return all(
        a.gap_value == b.gap_value and np.array_equal(a.categories, b.categories)  # type: ignore[arg-type]
        for a, b in pairs
    )


class VarianceMeasure(RealRowMeasure):
    """A subclass also says how its indices follow from the variances of sets of factors."""

    _variance_based = True
    _nan_policies: ClassVar = ("raise", "omit", "keep")
    _takes_tables: ClassVar[bool] = True
    #: A judgement about time: the base points up to which a design grows with a surrogate's table.
    _most_added_points: ClassVar[int] = 8192
    # Not None, which would make a pipeline raise that routes them to other steps only.
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}

    unexplained_: float
    #: Of a polynomial of independent inputs: the posterior's draws, and the jackknife's refits.
    _uncertain: list[Variances] | None = None

    def _of_sets(self, sets: Array, shares: Array, inputs: Inputs) -> dict[str, Array]:
        """The indices, each with the outputs first.

        `sets` says which factors each set holds, and `shares` has one row a set.
        """
        raise NotImplementedError

    @records_findings
    def fit(
        self, X: Any = None, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Run the model or learn a surrogate of it, and estimate the indices.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            A table of runs, a sample of the inputs, or a precomputed design.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs), optional
            The outputs of those runs. With ``model="auto"`` they may be class labels.
        sample_weight : array-like of shape (n_samples,), optional
            Probability weights, for training a model and learning the distributions.
        groups : array-like of shape (n_samples,), optional
            Rows with one label are not independent, and are held out together.

        Returns
        -------
        self

        Raises
        ------
        FailedRunsError
            If runs fail and `nan_policy` is "raise", or if they cannot be analysed.
        """
        self._start_fit()
        self._regressions = None
        self._uncertain, metadata = None, given_metadata(sample_weight, groups)
        if is_automatic(self.model):
            return self._fit_table(X, y, metadata)
        if not metadata:
            return self._fit_model(X, y, Sampling())
        if X is None or is_precomputed(self.model):
            raise ValueError(
                f"{next(iter(metadata))} describes the rows of a table, and {type(self).__name__} "
                'chooses its own here. Leave it out, or use model="auto".'
            )
        kept, sampling = read_metadata(X, count_rows(X), sample_weight, groups)
        if kept is not None:
            X, y = take_rows(X, kept), None if y is None else take_rows(y, kept)
        with as_grouped_by_user(groups, sampling):
            return self._fit_model(X, y, sampling)

    def _table_inputs(self, sample: Sample) -> Inputs:
        joint = self._read_joint(sample.table, sample.sampling)
        return self._scheme().inputs(joint, learned=self.distributions is None)

    def _fit_like(self, other: "VarianceMeasure") -> Self:
        """Take the indices from another measure's model or regressions, with no new training."""
        self._start_fit()
        shared = ("_inputs", "_regressions", "_surrogate", "_training", "_missed", "_uncertain")
        results = ("distributions_", "model_", "model_score_", "output_model_score_")
        self.__dict__.update({k: v for k, v in vars(other).items() if k in shared + results})
        if self._regressions is not None:
            if not is_automatic(self.model):  # An estimator's refits are run on the same rows.
                self._runs = other._runs
            self._ask_regressions(other.output_names_)
        else:
            self._ask_again()
            self._set_unexplained()
        return self

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if getattr(self, "unexplained_", 0) > 1 - CLOSE_FIT and is_automatic(self.model):
            notes.append(
                f"Unexplained: {self.unexplained_:.1%} of the variance. The shares are of the rest."
            )
        return notes

    def _set_unexplained(self) -> None:
        if hasattr(self, "output_model_score_"):
            self._set_attribute("unexplained", (1 - self.output_model_score_).clip(0, 1))

    def _fit_table(self, X: Any, y: Any, metadata: dict[str, Any]) -> Self:
        if X is None or y is None:
            raise ValueError(
                'model="auto" learns from a table of runs, which requires y to be passed, but the '
                "target y is None, or X is. Call fit(X, y), or give a function as the model."
            )
        table = RunTable.read(X, y, self.nan_policy, **metadata)
        if is_learned(self.distributions):
            table = table.successful()
        dependent = self._inputs_beyond_a_copula(table.sample.table, table.sample.sampling)
        if dependent is not None:
            return self._fit_dependent_table(table, dependent)
        inputs = self._table_inputs(table.sample)
        given = None if is_learned(self.distributions) else self.distributions
        surrogate = Surrogate.of(table, inputs.joint, given)
        sample, rng = table.sample, sampler_generator(self.random_state, self.sampler)
        training = Training.of(sample.table, sample.outputs, sample.sampling, rng)
        self._use(surrogate, training, inputs)
        unseen = surrogate.unseen_variance(table, self.estimates_.deviations)
        self._missed = np.maximum(surrogate.missed, unseen)
        self._allow_for_missed()
        self._set_unexplained()
        return self

    def _use(self, surrogate: Surrogate, training: Training, inputs: Inputs) -> None:
        self._surrogate, self._training = surrogate, training
        self.model_, self.model_score_ = surrogate.model, surrogate.score
        self.output_model_score_ = surrogate.explained
        self._analyse_surrogate(surrogate.fitted, inputs, training)

    def _analyse_surrogate(self, fitted: Fitted, inputs: Inputs, training: Training) -> None:
        self._inputs, names = inputs, training.y.names
        if isinstance(fitted, Chaos) and not inputs.joint.dependent_sets:
            self.distributions_ = inputs.joint
            self._conclude(inputs, self._of_draws(fitted.estimate)[0], names)
            return
        # A long table can show a rare effect, which few base points would miss.
        enough = min(2 ** (self._surrogate.n_rows - 1).bit_length(), self._most_added_points)
        scheme = replace(self._scheme(), n_base=max(self._scheme().n_base, enough))
        scheme.check_size(inputs, values_per_row=3 * len(names))
        design = scheme.make(inputs, deepcopy(training.rng))
        runs = Runs(inputs, design, np.vstack(list(map(fitted.predict, design.batches()))), names)
        self._keep(runs)
        check_failures(runs, self.nan_policy)
        self._estimate(runs)

    @property
    def _is_exact(self) -> bool:
        """Whether the indices came from a polynomial's coefficients, with no design."""
        return self._regressions is None and not hasattr(self, "outputs_")

    def _factor_sets(self, variances: Variances) -> Array:
        """Which factors each set of columns touches."""
        sets = np.zeros((len(variances.sets), self._inputs.n_factors), dtype=bool)
        rows, columns = np.nonzero(variances.sets)
        sets[rows, self._inputs.factor_of[columns]] = True
        return sets

    def _of_draws(self, variances: Variances) -> list[Estimates]:
        inputs, sets = self._inputs, self._factor_sets(variances)
        both = zip(variances.shares, variances.deviations, strict=True)
        return [Estimates(self._of_sets(sets, shares, inputs), spread) for shares, spread in both]

    def _refit(self, training: Training) -> None:
        if not is_automatic(self.model):
            return super()._refit(training)
        inputs = self._table_inputs(training.sample)
        # Exact indices need polynomials that are orthonormal under the new marginals.
        fitted, runs = self._surrogate.fitted, TrainingRuns.of(inputs.joint, training.sample)
        is_sampled = not isinstance(fitted, Chaos) or bool(inputs.joint.dependent_sets)
        same_codes = is_sampled and _have_same_codes(inputs.joint, self._inputs.joint)
        fitted = fit_like(fitted, runs, same_codes=same_codes)
        return self._analyse_surrogate(fitted, inputs, training)

    def _ask_again(self) -> None:
        """Estimate anew from the fitted `model_`, after the scheme has changed."""
        training, inputs = self._training, self._inputs
        if is_automatic(self.model) and training is not None:
            self._analyse_surrogate(self._surrogate.fitted, inputs, training)
            return
        rng = np.random.default_rng(0) if training is None else deepcopy(training.rng)
        runs = empty_runs(inputs, self._scheme().make(inputs, rng))
        run_model(self.model_, runs, self._runner(), self.response_method)
        self._keep(runs)
        check_failures(runs, self.nan_policy)
        self._estimate(runs)

    def _resample_runs(self, resamples: Resamples, n_jobs: int | None, verbose: int) -> Estimates:
        replicates = super()._resample_runs(resamples, n_jobs, verbose)
        if is_automatic(self.model):  # whose intervals the surrogate's error governs
            return replicates
        by_block, factor_of = self._analysis.outputs.values, self._inputs.factor_of
        return allow_for_unseen(self.estimates_, replicates, by_block, factor_of, resamples.seeds)

    def _margins(self) -> list[dict[str, Array]]:
        margins, design = super()._margins(), self._runs.design
        if is_automatic(self.model):
            return margins
        margins.append(tail_margins(self.estimates_, self._analysis.outputs.values))
        if is_precomputed(self.model) and isinstance(design, PairDesign):
            # A correlation r of A and B turns a linear input's index S into (1 - r) S. It is
            # taken two standard errors high.
            r = pair_correlations(design.A, design.B)
            r = np.where(r > 0, r + 2 / np.sqrt(design.n_base), 0).clip(max=0.99)
            by_column = self.estimates_.by_column()
            reach = np.array([r, r / (1 - r)])[:, None] * np.abs(by_column["importances"])
            margins.append(dict.fromkeys(by_column, reach))
        return margins

    def _check_and_estimate(self, runs: Runs) -> None:
        def resample() -> Estimates:
            return self._resample_runs(Resamples(self.resampling_plan(), np.arange(100)), None, 0)

        super()._check_and_estimate(runs)
        check_ranges(self.estimates_, runs, resample if is_precomputed(self.model) else None)

    def _missed_shares(self) -> Array | float:
        """Nothing is known where the model reads inputs that a learned copula misdescribes."""
        misfit = list(self._inputs.joint.misfit)
        if not misfit or self._regressions is not None:
            return self._missed
        largest = np.max(list(self.estimates_.by_column().values()), axis=0)
        return np.maximum(self._missed, largest[:, misfit].max(axis=1) > _NEGLIGIBLE)

    def _left_out_of_intervals(self) -> list[str]:
        if not is_automatic(self.model):
            return super()._left_out_of_intervals()
        return self._surrogate.notes

    def resampling_plan(self) -> ResamplingPlan:
        """How `Bootstrap` resamples this measure.

        Returns
        -------
        ResamplingPlan
            Sets of base points; or for ``model="auto"`` the table's rows.
        """
        limits, notes = self._index_ranges(), self._left_out_of_intervals()
        if self._regressions is not None:
            n_rows = len(self._regressions.rows)
            return ResamplingPlan("row", n_rows, False, limits=limits, refits=True, notes=notes)
        if not is_automatic(self.model) or self._training is None:
            return super().resampling_plan()
        return ResamplingPlan(
            "row", len(self._training), False, limits=limits, refits=True, notes=notes
        )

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
        """The indices as other runs might have given them, for `Bootstrap`.

        Parameters
        ----------
        X, y, **metadata : ignored
        resamples : Resamples
        n_jobs : int, optional
        verbose : int, default=0

        Returns
        -------
        Estimates
            With one resample along the first axis.
        """
        refits = resamples.plan.refits
        if self._regressions is not None:
            return self._replicate_regressions(resamples, Workers(n_jobs, verbose, "Refits"))
        if not self._is_exact:
            if is_automatic(self.model):
                resamples = replace(
                    resamples, plan=replace(super().resampling_plan(), refits=refits)
                )
            return super().replicate(X, y, resamples, n_jobs=n_jobs, verbose=verbose)
        unchanged = Estimates.stack([self.estimates_] * len(resamples))
        if not refits:
            return unchanged
        posterior, *fifths = self._polynomials(n_jobs, verbose)
        error = TrainingError.of_polynomial(
            self.estimates_,
            self._of_draws(posterior)[1:],
            [self._of_draws(fifth)[0] for fifth in fifths],
            stats.gmean([fifth.uncertainty for fifth in fifths]) / posterior.uncertainty,
        )
        return error.added_to(unchanged, resamples.seeds)

    def _polynomials(self, n_jobs: int | None, verbose: int) -> list[Variances]:
        training, chaos, joint = self._training, self._surrogate.fitted, self._inputs.joint
        if self._uncertain is None and training is not None and isinstance(chaos, Chaos):
            runs = TrainingRuns.of(joint, training.sample).complete()
            # A grid's levels are its law, and no sample of it.
            learned = not training.sampling.balanced and any(m.learned for m in joint.marginals)
            # The refits keep the marginals, whose own error is in the draws.
            refits = Workers(n_jobs, verbose, "Refits").map(
                _variances_of,
                without_each_fifth(len(runs), runs.sampling),
                lambda rows: (runs.take(rows), chaos),
            )
            draws = chaos.variances(N_DRAWS, runs.effective_sizes() if learned else None)
            self._uncertain = [draws, *refits]
        return self._uncertain or []
