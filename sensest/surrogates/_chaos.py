"""The Bayesian polynomial chaos: how it is fitted, and how it predicts.

`Chaos.fit` gives each output, or each cluster of many outputs, to `_fit_outputs`, which

1. takes polynomials that are orthonormal under each input's marginal (`_polynomials.py`);
2. of many inputs, keeps those that show an effect (`_screening.py`);
3. learns from the runs how large each term is likely to be (`_bayesian.py`), for y and for log y,
   and keeps the likelier of the two;
4. regresses on the likely terms under that prior.

The squared coefficients then give the variance of each set of inputs (`_anova.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np
from scipy.special import ndtri

from ..core import Array, cached_property, single_threaded_blas, spans
from ._anova import Variances, variances_by_set
from ._bayesian import BasisRows, MarginalLikelihood, NormalEquations, Posterior, Prior, add_terms
from ._polynomials import Basis, ValueFirst, products
from ._runs import HeldOut, Scale, TrainingRuns
from ._screening import Screen

#: Given some columns, some rows of X and the rows whose values they take there, it predicts.
SwapPredictor = Callable[[Sequence[int], Array, Array], Array]

# The highest degree for a bounded input, and for an unbounded one.
_DEGREES = 14, 7
# The rows that the prior is learned from, at a cost that grows with their cube; that tests and
# scores are taken on; and that further terms are sought on.
_PRIOR_ROWS, _TESTED_ROWS, _SEARCHED_ROWS = 400, 2048, 8192
# From so many rows on, those further terms mend what a prior from half as many rows lacks.
_LONG_TABLE = 2000
# Each row costs the square of the number of terms, so long tables get fewer.
_MOST_TERMS, _MOST_TERMS_OF_MANY_ROWS = 1500, 700
# Up to the first, all inputs get a full prior. Of more, screening chooses up to the second.
_FEW_INPUTS, _MOST_INPUTS = 20, 32
# So many inputs pass screening by chance. One too many costs little, and one too few a lot.
_FALSE_INPUTS = 0.3
# Of more outputs than the first, those most alike share one of so many priors, to save time.
_FEW_OUTPUTS, _SHARED_PRIORS = 12, 8
# The steps of L-BFGS for each candidate, and then for the winner.
_FIRST_STEPS, _FURTHER_STEPS = 35, 85
# A choice that extrapolates more boldly must win by this log Bayes factor, which is 20 to 1.
_STRONG_EVIDENCE = 3.0
# Terms that hold less of the variance cannot move an index visibly.
_VISIBLE = 1e-3
# For log y, high degrees stay level beyond this normal score, or their exponential explodes.
_LOG_REACH = 4.0


def rows_to_test(n_rows: int) -> Array:
    """Enough rows for a leave-one-out score."""
    return np.random.default_rng(1).permutation(n_rows)[:_TESTED_ROWS]


@dataclass(frozen=True)
class Chaos:
    """Polynomials for any number of outputs.

    `members` has the numbers of each fit's outputs. A constant output is in none, and has its value
    in `first_outputs`. Predictions are cut to `limits`, which the variances know nothing of.
    """

    basis: Basis
    fits: list["ChaosFit"]
    members: list[Array]
    first_outputs: Array
    limits: tuple[Array, Array] | None = None

    @classmethod
    @single_threaded_blas()
    def fit(
        cls, runs: TrainingRuns, output_scale: str = "auto", basis: Basis | None = None
    ) -> "Chaos":
        Y = runs.Y
        if output_scale == "log" and not _keeps_sign(Y):
            raise ValueError(
                'output_scale="log" needs each output to be above 0 throughout, or below 0 '
                'throughout. Pass "auto" or "raw".'
            )
        if basis is None:
            basis = Basis(runs.joint.marginals, _DEGREES)
        rows = BasisRows(basis, runs.X, Y, runs.weights)
        varying = np.flatnonzero((Y[0] != Y).any(axis=0))
        members = [varying[cluster] for cluster in _cluster_outputs(Y[:, varying])]
        fits = [_fit_outputs(replace(rows, Y=Y[:, own]), output_scale) for own in members]
        return cls(basis, fits, members, Y[0].copy())

    @single_threaded_blas()
    def refitted(self, runs: TrainingRuns) -> "Chaos":
        """A fit to some of its runs, on the same basis."""
        Y = runs.Y
        if not all((Y[0, own] != Y[:, own]).any(axis=0).all() for own in self.members):
            return self.fit(runs, basis=self.basis)
        rows = BasisRows(self.basis, runs.X, Y, runs.weights)
        both = zip(self.fits, self.members, strict=True)
        fits = [_refit_outputs(fit, replace(rows, Y=Y[:, own])) for fit, own in both]
        for fit in fits:
            fit.posterior.release_memory()
        return Chaos(self.basis, fits, self.members, Y[0].copy())

    def of_outputs(self, outputs: Array) -> "Chaos":
        """The polynomials of these outputs, which ascend and hold all that share their priors."""
        kept = [n for n, own in enumerate(self.members) if own[0] in outputs]
        members = [np.searchsorted(outputs, self.members[n]) for n in kept]
        limits = self.limits and (self.limits[0][outputs], self.limits[1][outputs])
        fits = [self.fits[n] for n in kept]
        return Chaos(self.basis, fits, members, self.first_outputs[outputs], limits)

    def _joined(self, parts: Sequence[Array], constant: Array | float, n_rows: int) -> Array:
        whole = np.zeros((n_rows, len(self.first_outputs))) + constant
        for outputs, part in zip(self.members, parts, strict=True):
            whole[:, outputs] = part
        return whole

    def _predictions(self, parts: Sequence[Array], n_rows: int) -> Array:
        whole = self._joined(parts, self.first_outputs, n_rows)
        return whole if self.limits is None else whole.clip(*self.limits)

    @single_threaded_blas()
    def predict(self, X: Array) -> Array:
        return self._predictions([fit.predict(X)[0] for fit in self.fits], len(X))

    __call__ = expect = predict

    @single_threaded_blas()
    def deviations(self, X: Array) -> Array:
        """The standard deviation of a new run about the prediction."""
        return self._joined([fit.predict(X, True)[1] for fit in self.fits], 0.0, len(X))

    @single_threaded_blas()
    def left_out(self, runs: TrainingRuns, rows: Array | None = None) -> HeldOut:
        """For some of the runs that it has seen, what it would predict without each one."""
        if rows is None:
            rows = rows_to_test(len(runs))
        X, Y, weights = runs.X[rows], runs.Y[rows], runs.weights[rows]
        both = zip(self.fits, self.members, strict=True)
        parts = [fit.left_out(X, Y[:, outputs], weights) for fit, outputs in both]
        return Y, self._predictions(parts, len(X)), weights

    @single_threaded_blas()
    def swapping(self, X: Array) -> SwapPredictor:
        fits = [SwappedFit(fit, X) for fit in self.fits]

        @single_threaded_blas()
        def predict(columns: Sequence[int], rows: Array, donors: Array) -> Array:
            parts = [fit.predict(columns, rows, donors) for fit in fits]
            return self._predictions(parts, len(rows))

        return predict

    @single_threaded_blas()
    def variances(self, n_draws: int = 0, sizes: Array | None = None) -> Variances:
        """The estimate, and so many draws from the posterior.

        With `sizes`, each draw also has marginals as a sample of that size might have given them.
        """
        return variances_by_set(self, n_draws, sizes)

    @cached_property
    def estimate(self) -> Variances:
        return self.variances()


def _keeps_sign(Y: Array) -> bool:
    return bool((np.sign(Y) * np.sign(Y[0]) > 0).all())


def _cluster_outputs(Y: Array) -> list[Array]:
    """Ward's clusters of the standardised outputs, if there are many."""
    if Y.shape[1] <= _FEW_OUTPUTS:
        return list(np.arange(Y.shape[1])[:, None])
    # Up to 2,048 outputs are clustered on 512 rows. Any others join the nearest centre.
    seen = Y[:: -(-len(Y) // 512)]
    standard = Scale.of(seen, np.ones(len(seen))).forward(seen).T
    some = standard[:: -(-len(standard) // 2048)]
    from scipy.cluster.hierarchy import fcluster, linkage  # It is slow to import.

    labels = fcluster(linkage(some, "ward"), _SHARED_PRIORS, "maxclust")
    if len(some) < len(standard):
        centres = np.array([some[labels == label].mean(axis=0) for label in np.unique(labels)])
        labels = (standard @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


# Fitting the outputs that share a prior


def _fit_outputs(rows: BasisRows, output_scale: str) -> "ChaosFit":
    """Choose the scale and the basis by their marginal likelihood, and regress."""
    best = first = _Candidate(rows, log=output_scale == "log")
    if output_scale == "auto" and _keeps_sign(rows.Y):
        best = max(first, _Candidate(rows, log=True), key=lambda each: each.evidence)

    # If y follows the value of an input with a long tail, much of its variance lies in that tail.
    is_exact_in_logs = best is not first and best.likelihood.prior().noise < _VISIBLE / 10
    columns = [j for j in first.visible_above(0) if rows.basis.inputs[j].has_long_tail]
    if columns and output_scale != "log" and not is_exact_in_logs:
        other = _Candidate(replace(rows, basis=rows.basis.changed(columns, ValueFirst)), log=False)
        if other.evidence > best.evidence + _STRONG_EVIDENCE:
            best = other

    # If y is rough in an input with tails, high degrees swing out there, where runs are sparse.
    basis = best.rows.basis
    columns = [j for j in best.visible_above(3) if basis.inputs[j].has_tails]
    if columns:
        bounded = basis.changed(columns, methodcaller("without_tails"))
        other = _Candidate(replace(rows, basis=bounded), log=best.scale.is_log)
        if other.evidence + _STRONG_EVIDENCE > best.evidence:
            best = other

    prior = best.finish()
    is_complete = len(best.columns) < _MOST_INPUTS
    return _regress(best.rows, best.scale, prior, _most_terms(len(rows)), is_complete)


def _refit_outputs(fit: "ChaosFit", rows: BasisRows) -> "ChaosFit":
    """A fit to other rows. Of many rows the prior sees only some, so it is not sought again."""
    log = fit.scale.is_log
    if len(rows) <= _PRIOR_ROWS or (log and not _keeps_sign(rows.Y)):
        return _fit_outputs(rows, "auto")
    scale, rows = _standardized(replace(rows, basis=fit.basis), log)
    most = _most_terms(max(len(rows), fit.posterior.sums.n_rows))
    return _regress(rows, scale, fit.prior, most, is_complete=False)


def _standardized(rows: BasisRows, log: bool) -> tuple[Scale, BasisRows]:
    scale = Scale.of(rows.Y, rows.weights, log=log)
    return scale, replace(rows, Y=scale.forward(rows.Y), reach=_LOG_REACH if log else np.inf)


class _Candidate:
    """One scale and basis, with the search for its prior under way.

    `columns` are the inputs that have passed screening so far.
    """

    def __init__(self, rows: BasisRows, log: bool) -> None:
        self.scale, self.rows = _standardized(rows, log)
        count = _PRIOR_ROWS if len(rows) < _LONG_TABLE else _PRIOR_ROWS // 2
        self._jacobian = self.scale.log_jacobian(rows.subsample(count).Y)
        self._few = self.rows.subsample(count)
        self._polynomials = self._few.polynomials()
        self.columns = np.unique(rows.basis.column_of).tolist()
        self._is_screened = len(self.columns) > min(_FEW_INPUTS, max(len(rows) // 2, 4))
        if self._is_screened:
            more = self.rows.subsample(_TESTED_ROWS)
            screen = Screen(more.basis, more.polynomials())
            self.columns = screen.select(more.Y, _MOST_INPUTS, _FALSE_INPUTS)
        self._start()

    def _start(self) -> None:
        self.likelihood = MarginalLikelihood(self._few, self._polynomials, self.columns)
        self.likelihood.maximize(_FIRST_STEPS)

    @property
    def evidence(self) -> float:
        """The log likelihood of y itself, less a handicap for the logarithm."""
        handicap = _STRONG_EVIDENCE if self.scale.is_log else 0
        return self._jacobian - self.likelihood.loss - handicap

    def visible_above(self, degree: int) -> list[int]:
        """The inputs whose terms above this degree have a visible part of the prior's variance."""
        basis, prior = self.rows.basis, self.likelihood.prior()
        high = np.bincount(basis.column_of, prior.factors * (basis.degree_of > degree))
        whole = prior.scale * np.prod(1 + np.bincount(basis.column_of, prior.factors))
        return np.flatnonzero(high * whole > _VISIBLE).tolist()

    def finish(self) -> Prior:
        """Take in the inputs that stand out once the others are fitted, and end the search."""
        # One strong effect that is fitted only roughly can hide many weak ones.
        for _ in range(3 if self._is_screened else 0):
            screen = Screen(self._few.basis, self._polynomials)
            logs, partners = screen.test(self.likelihood.left_out_residuals(), self.columns)
            order = np.argsort(logs, kind="stable")[: max(_MOST_INPUTS - len(self.columns), 0)]
            passed = order[logs[order] < np.log(_FALSE_INPUTS / len(logs))]
            if not len(passed):
                break
            self.columns = sorted({*self.columns, *passed, *partners[passed]} - {-1})
            self._start()
        self.likelihood.maximize(_FURTHER_STEPS)
        return self.likelihood.prior()


def _most_terms(n_rows: int) -> int:
    return _MOST_TERMS if n_rows < _MOST_TERMS else _MOST_TERMS_OF_MANY_ROWS


def _regress(
    rows: BasisRows, scale: Scale, prior: Prior, most: int, is_complete: bool
) -> "ChaosFit":
    """If the prior has not seen every row, or every input that matters, more terms are sought."""
    if len(rows) <= _PRIOR_ROWS and is_complete:
        posterior = Posterior.of(rows, *prior.likely_terms(rows, most))
    else:
        searched = rows.subsample(_SEARCHED_ROWS)
        posterior = add_terms(searched, *prior.likely_terms(searched, most), most)
        if len(searched) < len(rows):
            sums = NormalEquations.of(rows, posterior.terms)
            posterior = replace(posterior, sums=sums).updated()
    fit = ChaosFit(rows.basis, scale, prior, posterior, rows.reach)
    return _limit_extrapolation(fit, rows.subsample(_TESTED_ROWS)) if scale.is_log else fit


def _limit_extrapolation(fit: "ChaosFit", rows: BasisRows) -> "ChaosFit":
    """An exponential turns a polynomial's swings far from the runs into huge values.

    As the leave-one-out error of log y grows from 0.01 to 0.1, the reach falls to that of the runs,
    and the margin by which the interactions may pass those at the runs falls from 3 to 0.25.
    """
    posterior, deviations = fit.posterior, fit.scale.deviations
    error = np.max(posterior.left_out_residuals(rows).std(axis=0) * deviations)
    place, ends = np.log(error + 1e-300), np.log([0.01, 0.1])
    reach_of_runs = np.clip(-ndtri(1 / len(rows)), 1, _LOG_REACH)
    reach = np.interp(place, ends, [_LOG_REACH, reach_of_runs])
    margins = np.exp(np.interp(place, ends, np.log([3, 0.25]))) / deviations
    values = products(posterior.terms, rows.polynomials())
    interactions = fit.parts(values, posterior.coefficients)[1]
    limits = interactions.min(axis=0) - margins, interactions.max(axis=0) + margins
    return replace(fit, reach=float(reach), limits=limits)


# Predicting


@dataclass(frozen=True)
class ChaosFit:
    """A polynomial for the outputs that share a prior."""

    basis: Basis
    scale: Scale
    prior: Prior
    posterior: Posterior
    #: The normal score from which high degrees are held level.
    reach: float
    #: For each output, the range to which the sum of the interactions is cut.
    limits: tuple[Array, Array] | None = None

    @cached_property
    def interacts(self) -> Array:
        return np.array([len(term) > 1 for term in self.posterior.terms])

    def values_at(self, X: Array) -> Array:
        """One row a term."""
        terms = self.posterior.terms
        return products(terms, self.basis.at(X, self._columns, self.reach))

    @cached_property
    def _columns(self) -> list[int]:
        return self.basis.columns_in(self.posterior.terms)

    def parts(self, values: Array, coefficients: Array) -> tuple[Array, Array]:
        """From the terms' values, the sum of the main effects and that of the interactions."""
        joint = coefficients * self.interacts[:, None]
        sums = values.T @ np.hstack([coefficients - joint, joint])
        return sums[:, : joint.shape[1]], sums[:, joint.shape[1] :]

    def limited(self, interactions: Array) -> Array:
        return interactions if self.limits is None else interactions.clip(*self.limits)

    def mean_of_y(self, standard: Array) -> Array:
        """From the polynomial's values. The exponential of normal noise has a mean above 1."""
        if self.scale.is_log:
            standard = standard + self.posterior.noise * self.scale.deviations / 2
        return self.scale.backward(standard)

    def predict(self, X: Array, with_deviation: bool = False) -> tuple[Array, Array]:
        """The mean of y, and if asked the standard deviation of a new run about it."""
        posterior, deviations = self.posterior, self.scale.deviations
        standard = np.empty((len(X), len(deviations)))
        variances = np.full((len(X), 1), posterior.noise)
        for span in spans(len(X), 1024):  # The terms' values then fit the processor's cache.
            values = self.values_at(X[span])
            main, interactions = self.parts(values, posterior.coefficients)
            standard[span] = main + self.limited(interactions)
            if with_deviation:
                variances[span, 0] += posterior.variance_at(values)
        means = self.mean_of_y(standard)
        if not self.scale.is_log:
            return means, np.sqrt(variances) * deviations
        return means, np.abs(means) * np.sqrt(np.expm1((variances * deviations**2).clip(max=700)))

    def left_out(self, X: Array, Y: Array, weights: Array) -> Array:
        reach = _LOG_REACH if self.scale.is_log else np.inf
        rows = BasisRows(self.basis, X, self.scale.forward(Y), weights, reach)
        return self.mean_of_y(rows.Y - self.posterior.left_out_residuals(rows))


class SwappedFit:
    """Predicts at rows of X that take some values from other rows.

    It keeps the polynomials of X, and evaluates only the terms that a swap changes.
    """

    def __init__(self, fit: ChaosFit, X: Array) -> None:
        self._fit, terms = fit, fit.posterior.terms
        self._holds = fit.basis.orders(terms) > 0
        self._numbers = sorted(set().union(*terms))
        self._polynomials = np.empty((len(self._numbers), len(X)))
        self._parts = np.empty((2, len(X), len(fit.scale.centres)))
        columns = fit.basis.columns_in(terms)
        for span in spans(len(X), 1024):
            polynomials = fit.basis.at(X[span], columns, fit.reach)
            self._polynomials[:, span] = polynomials[self._numbers]
            self._parts[:, span] = self._sums(np.arange(len(terms)), products(terms, polynomials))

    def _sums(self, terms: Array, values: Array) -> Array:
        """The sum of these terms' main effects, and that of their interactions."""
        coefficients = self._fit.posterior.coefficients[terms]
        interacts = self._fit.interacts[terms, None]
        return np.array([values.T @ (coefficients * part) for part in (~interacts, interacts)])

    def predict(self, columns: Sequence[int], rows: Array, donors: Array) -> Array:
        """`donors` has, for each row and each of the columns, the row whose value it takes."""
        fit, parts = self._fit, self._parts[:, rows]
        touched = np.flatnonzero(self._holds[:, columns].any(axis=1))
        terms = [fit.posterior.terms[t] for t in touched]
        needed = sorted(set().union(*terms))
        places = {number: place for place, number in enumerate(needed)}
        terms = [tuple(places[number] for number in term) for term in terms]
        source = self._polynomials[np.searchsorted(self._numbers, needed)]
        owners = fit.basis.column_of[needed]
        if terms:
            for span in spans(len(rows), 2048):
                before = source[:, rows[span]]
                after = before.copy()
                for column, own in zip(columns, donors[span].T, strict=True):
                    after[owners == column] = source[owners == column][:, own]
                parts[:, span] += self._sums(
                    touched, products(terms, after) - products(terms, before)
                )
        return fit.mean_of_y(parts[0] + fit.limited(parts[1]))
