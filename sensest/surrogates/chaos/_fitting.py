"""Fit one polynomial to some outputs that share a prior."""

from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np
from scipy.special import ndtri

from ...core import Array, cached_property, spans
from ._polynomials import ValueFirst
from ._posterior import Posterior, Sums, TermRows, grow
from ._prior import Likelihood, Prior
from ._screening import Screen
from ._terms import Basis, Term, largest_products, products

#: The highest degree for a bounded input, and for an unbounded one.
DEGREES = 14, 7
#: On a logarithmic scale, normal scores past this are extrapolated, or their exponential explodes.
LOG_REACH = 4.0
# Judgements. As the error of log y grows from the first to the second, the polynomial is trusted
# ever less far from the runs, and its interactions may pass those seen there by ever less.
_LOG_ERRORS, _INTERACTION_MARGINS = (0.01, 0.1), (3.0, 0.25)
# Judgements about time. The prior costs the cube of its rows, and a regression the square of its
# terms for each row.
_PRIOR_ROWS, _SEARCH_ROWS, _SCREENED_ROWS = 400, 8192, 2048
_MOST_TERMS, _MOST_TERMS_OF_MANY_ROWS = 1500, 700
# Up to the first, all inputs get a full prior. Of more, screening chooses up to the second.
_FEW_INPUTS, _MOST_INPUTS = 20, 32
# So many inputs pass screening by chance. One too many costs little, and one too few a lot.
_FALSE_INPUTS, _RESCREENINGS = 0.3, 3
# L-BFGS steps: while the two scales race, and for the winner.
_FIRST_STEPS, _FURTHER_STEPS = 35, 85
# A logarithm, or polynomials with tails, must gain this much log likelihood over the safer choice.
_SAFER_GAIN = 3.0
# A judgement: the share of the variance in high degrees from which their swings can show.
_ROUGH = 1e-3
# A term whose prior variance is under this share of its sampling variance stays near 0 anyway.
_LEARNABLE = 0.003


@dataclass(frozen=True)
class Scale:
    """How outputs become the values that a polynomial is fitted to, which have variance 1.

    `signs` is None for the outputs themselves, and else makes them positive for the logarithm.
    """

    signs: Array | None
    centres: Array
    deviations: Array

    @classmethod
    def of(cls, Y: Array, weights: Array, *, log: bool) -> "Scale":
        signs = np.sign(Y[0]) if log else None
        values = np.log(np.abs(Y)) if log else Y
        centres = values[0] + (weights / len(Y)) @ (values - values[0])
        largest = np.abs(values - centres).max(axis=0)
        ratios = (values - centres) / np.where(largest > 0, largest, 1)
        return cls(signs, centres, largest * np.sqrt(weights @ ratios**2 / len(Y)))

    @property
    def reach(self) -> float:
        return np.inf if self.signs is None else LOG_REACH

    def forward(self, Y: Array) -> Array:
        values = Y if self.signs is None else np.log(np.abs(Y))
        return (values - self.centres) / np.where(self.deviations > 0, self.deviations, 1)

    def backward(self, standard: Array) -> Array:
        values = self.centres + self.deviations * standard
        return values if self.signs is None else self.signs * np.exp(values.clip(max=700))

    def log_jacobian(self, Y: Array) -> float:
        """What the log likelihood of the fitted values lacks of that of Y, for one output."""
        stretch = len(Y) * np.log(np.maximum(self.deviations, 1e-300))
        return -float(np.mean(stretch + (self.signs is not None and np.log(np.abs(Y)).sum(axis=0))))


@dataclass(frozen=True)
class Fit:
    """A polynomial for some outputs."""

    basis: Basis
    scale: Scale
    posterior: Posterior
    #: The normal score from which high degrees are held level.
    reach: float = np.inf
    #: For each output, the range to which the sum of the interactions is cut.
    limits: tuple[Array, Array] | None = None
    prior: Prior | None = None

    @cached_property
    def interacts(self) -> Array:
        return np.array([len(term) > 1 for term in self.posterior.terms])

    def parts(self, values: Array, coefficients: Array) -> tuple[Array, Array]:
        """From the terms' values, the sum of the main effects and that of the interactions."""
        interactions = values.T @ (coefficients * self.interacts[:, None])
        main = values.T @ coefficients - interactions
        return main, interactions if self.limits is None else interactions.clip(*self.limits)

    def tamed(self, rows: TermRows) -> "Fit":
        """An exponential turns a polynomial's swings far from the runs into huge values."""
        posterior, deviations = self.posterior, self.scale.deviations
        values = products(posterior.terms, self.basis.at(rows.X, reach=self.reach))
        interactions = self.parts(values, posterior.coefficients)[1]
        error = np.max(posterior.left_out_residuals(rows).std(axis=0) * deviations)
        place, ends = np.log(error + 1e-300), np.log(_LOG_ERRORS)
        margins = np.exp(np.interp(place, ends, np.log(_INTERACTION_MARGINS))) / deviations
        limits = interactions.min(axis=0) - margins, interactions.max(axis=0) + margins
        reach = np.interp(place, ends, [LOG_REACH, np.clip(-ndtri(1 / len(rows)), 1, LOG_REACH)])
        return replace(self, reach=float(reach), limits=limits)

    def predict(self, X: Array, with_deviation: bool = False) -> tuple[Array, Array]:
        """The mean of y, and if asked the standard deviation of a new run about it."""
        posterior, scale = self.posterior, self.scale
        columns = self.basis.columns_in(posterior.terms)
        means, spreads = (
            np.empty((len(X), len(scale.centres))),
            np.full((len(X), 1), posterior.noise),
        )
        for span in spans(len(X), 1024):  # the terms' values then stay near the processor
            values = products(posterior.terms, self.basis.at(X[span], columns, self.reach))
            means[span] = np.add(*self.parts(values, posterior.coefficients))
            if with_deviation:
                spreads[span, 0] += posterior.spread(values)
        if scale.signs is None:
            return self.mean(means), np.sqrt(spreads) * scale.deviations
        means = self.mean(means)
        return means, np.abs(means) * np.sqrt(
            np.expm1((spreads * scale.deviations**2).clip(max=700))
        )

    def left_out(self, X: Array, Y: Array, weights: Array) -> Array:
        """For rows that it has seen, what it would predict if it had not."""
        rows = TermRows(self.basis, X, self.scale.forward(Y), weights, self.scale.reach)
        return self.mean(rows.Y - self.posterior.left_out_residuals(rows))

    def mean(self, standard: Array) -> Array:
        """The exponential of normal noise has a mean above 1."""
        if self.scale.signs is not None:
            standard = standard + self.posterior.noise * self.scale.deviations / 2
        return self.scale.backward(standard)


def has_logarithm(Y: Array) -> bool:
    """Whether each output keeps one sign."""
    return bool((np.sign(Y) * np.sign(Y[0]) > 0).all())


class _Search:
    """The search for a prior on one scale, among the inputs that have passed screening so far."""

    def __init__(self, whole: TermRows, log: bool) -> None:
        self.scale = scale = Scale.of(whole.Y, whole.weights, log=log)
        self.rows = replace(whole, Y=scale.forward(whole.Y), reach=scale.reach)
        self._jacobian = scale.log_jacobian(whole.some(_PRIOR_ROWS).Y)
        basis, self._few = whole.basis, self.rows.some(_PRIOR_ROWS)
        self._polynomials = basis.at(self._few.X, reach=scale.reach)
        self.columns = np.unique(basis.column_of).tolist()
        self.is_screened = len(self.columns) > min(_FEW_INPUTS, max(len(whole) // 2, 4))
        if self.is_screened:
            more = self.rows.some(_SCREENED_ROWS)
            screen = Screen(basis, basis.at(more.X, reach=scale.reach))
            self.columns = screen.forward(more.Y, _MOST_INPUTS, _FALSE_INPUTS)
        self._start()

    def _start(self) -> None:
        few = self._few
        Y = few.Y / np.sqrt(few.Y.shape[1])  # outputs that share a prior count as one
        self.likelihood = Likelihood(few.basis, self._polynomials, Y, few.weights, self.columns)
        self.likelihood.improve(_FIRST_STEPS)

    @property
    def merit(self) -> float:
        return self._jacobian - self.likelihood.loss - _SAFER_GAIN * (self.scale.signs is not None)

    def long_tails(self) -> list[int]:
        """The inputs that count, and whose polynomials miss part of their own variance."""
        shares = self._shares(0)
        return [
            j
            for j in self.columns
            if shares[j] > _ROUGH and self.rows.basis.inputs[j].has_long_tail
        ]

    def _shares(self, degree: int) -> Array:
        """For each input, about the prior variance of all terms that hold it above this degree."""
        basis, prior = self.rows.basis, self.likelihood.prior()
        own = np.bincount(
            basis.column_of, prior.factors * (basis.degree_of > degree), len(basis.inputs)
        )
        return prior.scale * own * np.prod(1 + np.bincount(basis.column_of, prior.factors))

    def rough_tails(self) -> list[int]:
        """The inputs with tails whose high degrees count, and would swing where rows are sparse."""
        shares = self._shares(3)
        return [
            j for j in self.columns if shares[j] > _ROUGH and self.rows.basis.inputs[j].has_tails
        ]

    def finish(self) -> Prior:
        """Take in the inputs that stand out once the others are fitted well."""
        for _ in range(_RESCREENINGS * self.is_screened):
            screen = Screen(self._few.basis, self._polynomials)
            logs, partners = screen.rank(self.likelihood.left_out_residuals(), self.columns)
            order = np.argsort(logs, kind="stable")[: max(_MOST_INPUTS - len(self.columns), 0)]
            passed = order[logs[order] < np.log(_FALSE_INPUTS / len(logs))]
            if not len(passed):
                break
            self.columns = sorted({*self.columns, *passed, *partners[passed]} - {-1})
            self._start()
        self.likelihood.improve(_FURTHER_STEPS)
        return self.likelihood.prior()


def _likely_terms(rows: TermRows, prior: Prior, most: int) -> tuple[dict[Term, float], float]:
    """The terms of largest prior variance, and the noise with all other terms counted in."""
    smallest = _LEARNABLE * prior.noise / len(rows)
    terms, values = largest_products(rows.basis, prior.factors, most, smallest / prior.scale)
    sums = np.bincount(rows.basis.column_of, prior.factors)
    rest = prior.scale * max(np.expm1(np.log1p(sums).sum()) - values[1:].sum(), 0)
    priors = dict(zip(terms, [1.0, *(prior.scale * values[1:])], strict=True))
    alone = np.argsort(-prior.additive, kind="stable")[: most // 2]
    alone = alone[prior.additive[alone] > 0]
    priors |= {(int(number),): prior.additive[number] for number in alone}
    return priors, prior.noise + rest


def fit_outputs(whole: TermRows, output_scale: str) -> Fit:
    """`whole.Y` is as the user gave it, and on this scale if it is named."""
    logs = {"raw": [False], "log": [True], "auto": [False, True]}[output_scale]
    searches = [_Search(whole, log) for log in logs if not log or has_logarithm(whole.Y)]
    search = max(searches, key=lambda each: each.merit)
    settled = search is not searches[0] and search.likelihood.prior().noise < _ROUGH / 10
    if output_scale != "log" and not settled and (columns := searches[0].long_tails()):
        other = _Search(replace(whole, basis=whole.basis.changed(columns, ValueFirst)), log=False)
        search = other if other.merit > search.merit + _SAFER_GAIN else search
    if columns := search.rough_tails():
        bounded = replace(
            whole, basis=search.rows.basis.changed(columns, methodcaller("without_tails"))
        )
        other = _Search(bounded, log=search.scale.signs is not None)
        search = other if other.merit + _SAFER_GAIN > search.merit else search
    prior = search.finish()
    return _regress(search.rows, search.scale, prior, len(search.columns) < _MOST_INPUTS)


def refit_outputs(fit: Fit, whole: TermRows) -> Fit:
    """A fit to other rows. Of many rows the prior sees only some, so it is not sought again."""
    log = fit.scale.signs is not None
    if len(whole) <= _PRIOR_ROWS or fit.prior is None or (log and not has_logarithm(whole.Y)):
        return fit_outputs(whole, "auto")
    scale = Scale.of(whole.Y, whole.weights, log=log)
    rows = replace(whole, basis=fit.basis, Y=scale.forward(whole.Y), reach=scale.reach)
    return _regress(rows, scale, fit.prior, False)


def _regress(rows: TermRows, scale: Scale, prior: Prior, has_all_inputs: bool) -> Fit:
    if len(rows) <= _PRIOR_ROWS and has_all_inputs:
        priors, noise = _likely_terms(rows, prior, _MOST_TERMS)
        terms = list(priors)
        posterior = Posterior(terms, np.array(list(priors.values())), noise, Sums.of(rows, terms))
    else:
        most = _MOST_TERMS if len(rows) < _MOST_TERMS else _MOST_TERMS_OF_MANY_ROWS
        searched = rows.some(_SEARCH_ROWS)
        posterior = grow(searched, *_likely_terms(searched, prior, most), most)
        if len(searched) < len(rows):
            whole_sums = Sums.of(rows, posterior.terms)
            posterior = replace(posterior, sums=whole_sums).updated(posterior.variances)
    fit = Fit(rows.basis, scale, posterior, rows.reach, prior=prior)
    return fit if scale.signs is None else fit.tamed(rows.some(_SCREENED_ROWS))
