"""Bayesian regression on a polynomial basis: first the prior, and then the posterior.

The model is y = sum of c[t] t(x) over all terms t, plus normal noise. Each coefficient is normal
with mean 0 and the variance s times the product of w[j, d] over the term's inputs j and their
degrees d. `MarginalLikelihood` learns s, w and the noise. `Posterior` regresses on the terms to
which they give most variance, and `add_terms` looks for further ones in a long table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import OptimizeResult, minimize

from ..core import Array, Caching, cached_property, items_per_chunk, some_rows, spans
from ._polynomials import Basis, Term, largest_products, products, score_test, significant_terms

# The hyperprior: log(s w[j, d]) = level[j] + decay[j] (d - 1) + scatter[j, d], all normal with
# these means and deviations. The level's only keeps a few dozen rows from being matched by chance.
_LEVEL, _LEVEL_DEVIATION = -4.0, 6.0
_DECAY, _DECAY_DEVIATION = -2.0, 2.0
_SCATTER_DEVIATION = 1.5
# A term whose prior variance is under this share of its sampling variance stays near 0 anyway.
_LEARNABLE = 0.003
# Less noise, for a y of variance 1, leaves the equations unsolvable in double precision.
_LEAST_NOISE = 1e-10
# The search ends when so many steps gain less log likelihood than this. Going on changes the error
# of the few-runs suite by 1%.
_PATIENCE, _LEAST_GAIN = 5, 1.5
# Limits on the work of `add_terms`: its rounds, and the largest terms that each round extends.
_ROUNDS, _PARENTS = 4, 100


@dataclass(frozen=True)
class BasisRows:
    """A basis, and the rows to regress on it. The weights have mean 1."""

    basis: Basis
    X: Array
    Y: Array
    weights: Array
    reach: float = np.inf

    def __len__(self) -> int:
        return len(self.X)

    def subsample(self, count: int) -> "BasisRows":
        """At most so many rows, and the same ones every time."""
        if len(self) <= count:
            return self
        rows = some_rows(len(self), count)
        weights = self.weights[rows] / self.weights[rows].mean()
        return replace(self, X=self.X[rows], Y=self.Y[rows], weights=weights)

    def polynomials(self) -> Array:
        return self.basis.at(self.X, reach=self.reach)

    def chunks(self, terms: Sequence[Term]) -> Iterator[tuple[Array, Array]]:
        """The terms' values, one row a term, and the outputs, both times the weights' roots."""
        columns = self.basis.columns_in(terms)
        for span in spans(len(self), max(items_per_chunk(8 * len(terms)), 512)):
            roots = np.sqrt(self.weights[span])
            values = products(terms, self.basis.at(self.X[span], columns, self.reach))
            if (roots != 1).any():
                values *= roots
            yield values, self.Y[span] * roots[:, None]


# The prior


@dataclass(frozen=True)
class Prior:
    """The variances of the coefficients and of the noise, for a y of variance 1.

    Attributes
    ----------
    scale, factors : float, ndarray
        s, and w for each polynomial of a `Basis`.
    additive : ndarray
        The variances of the linear terms of the inputs that did not pass screening.
    noise : float
    """

    scale: float
    factors: Array
    additive: Array
    noise: float

    def likely_terms(self, rows: BasisRows, most: int) -> tuple[dict[Term, float], float]:
        """The terms of largest variance, and the noise with all other terms counted in."""
        smallest = _LEARNABLE * self.noise / len(rows)
        terms, values = largest_products(rows.basis, self.factors, most, smallest / self.scale)
        variances = dict(zip(terms, [1.0, *(self.scale * values[1:])], strict=True))
        for number in np.argsort(-self.additive, kind="stable")[: most // 2].tolist():
            if self.additive[number] > 0:
                variances[(number,)] = self.additive[number]
        by_input = np.bincount(rows.basis.column_of, self.factors)
        left_out = max(np.expm1(np.log1p(by_input).sum()) - values[1:].sum(), 0)
        return variances, self.noise + self.scale * left_out


class MarginalLikelihood:
    """The likelihood of a prior, with the coefficients integrated out, and the search for its peak.

    Under the prior, y is a Gaussian process. Its covariance is a product over the `columns`,

        K(x, x') = 1 + s (prod_j (1 + sum_d w[j, d] P_d(x_j) P_d(x'_j)) - 1) + noise,

    plus one linear term for each other input, so no list of terms is needed. The negative log
    likelihood is (log det K + y' K⁻¹ y) / 2, and its derivative by K is (K⁻¹ - K⁻¹ y y' K⁻¹) / 2
    (Rasmussen and Williams 2006, section 5.4).

    The parameters are log s, log noise, the linear terms' level, each column's level, each column's
    decay, and each polynomial's scatter in deviations.
    """

    def __init__(self, rows: BasisRows, polynomials: Array, columns: list[int]) -> None:
        basis = rows.basis
        self._Y = rows.Y / np.sqrt(rows.Y.shape[1])  # Outputs that share a prior count as one.
        self._n_polynomials, self._weights = len(basis), rows.weights
        # The inner polynomials are those of the product, and the outer ones the linear terms.
        inside = np.isin(basis.column_of, columns)
        self._inner = np.flatnonzero(inside)
        self._outer = np.flatnonzero(~inside & (basis.degree_of == 1))
        self._P, self._linear = polynomials[self._inner], polynomials[self._outer]
        _, self._owner, sizes = np.unique(
            basis.column_of[self._inner], return_inverse=True, return_counts=True
        )
        self._parts = [slice(end - n, end) for end, n in zip(sizes.cumsum(), sizes, strict=True)]
        self._steps = basis.degree_of[self._inner] - 1.0
        # Which contrasts a category has is arbitrary, so they all get one variance.
        ordered = np.array([not own.is_categorical for own in basis.inputs])
        owners = basis.column_of[np.r_[self._inner, self._outer]]
        self._scatter = _SCATTER_DEVIATION * ordered[owners]
        self._k = k = len(sizes)
        self._kernels = np.empty((k, len(rows), len(rows)))
        # Each parameter's start and bounds. The bounds keep K invertible in double precision.
        table = [
            (0.0, -12, 12),
            (-3.0, -21, 1),
            (-np.log(10 * max(len(self._outer), 1)), -30, 6),
            *[(-np.log(2 * k + 1), -30, 6)] * k,
            *[(_DECAY, -12, 0)] * k,
            *[(0.0, -8, 8)] * len(owners),
        ]
        self.parameters, self._bounds = np.array(table)[:, 0], np.array(table)[:, 1:]
        self.loss = np.inf

    def _variances(self, parameters: Array) -> tuple[float, float, Array, Array]:
        """s, the noise, and the variances of the inner and of the outer polynomials alone."""
        scale, noise = np.exp(parameters[:2])
        levels, decays, scatter = np.split(parameters[3:], [self._k, 2 * self._k])
        inner, outer = np.split(self._scatter * scatter, [len(self._inner)])
        logs = levels[self._owner] + decays[self._owner] * self._steps + inner
        return scale, noise, np.exp(logs), np.exp(parameters[2] + outer)

    def _inverse(self, parameters: Array) -> tuple[Array, Array, float]:
        """The product over the columns, K⁻¹, and half of log det K."""
        scale, noise, inner, outer = self._variances(parameters)
        scaled, product = self._P.T * (inner / scale), np.ones(self._kernels.shape[1:])
        for kernel, part in zip(self._kernels, self._parts, strict=True):
            np.matmul(scaled[:, part], self._P[part], out=kernel)
            kernel += 1
            product *= kernel
        K = (product - 1) * scale + 1
        if len(outer):
            K += (self._linear.T * outer) @ self._linear
        jitter = 1e-13 * (K.diagonal() + 10 * scale)
        K.flat[:: len(K) + 1] += noise * (1 / self._weights) + jitter
        root, failed = lapack.dpotrf(K.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        half_log = float(np.log(root.diagonal()).sum())
        lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        inverse = lower + lower.T
        inverse.flat[:: len(K) + 1] /= 2
        return product, inverse, half_log

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """The negative logarithm of the likelihood times the hyperprior, and its gradient."""
        try:
            product, inverse, half_log = self._inverse(parameters)
        except np.linalg.LinAlgError:  # The step was too long, and the line search will shorten it.
            return 1e10, np.zeros_like(parameters)
        scale, noise, inner, outer = self._variances(parameters)
        solved = inverse @ self._Y
        # Each name that starts with "by" is a derivative: by K, or by the logarithm of a variance.
        by_K = (inverse - solved @ solved.T) / 2
        weighted, by_inner = by_K * product, np.empty(len(inner))
        for kernel, part in zip(self._kernels, self._parts, strict=True):
            if not kernel.all():
                kernel[kernel == 0] = 1e-300
            others = np.divide(weighted, kernel, out=kernel)
            by_inner[part] = np.einsum("dn,dn->d", self._P[part] @ others, self._P[part])
        by_inner *= inner
        by_outer = np.einsum("dn,dn->d", self._linear @ by_K, self._linear) * outer
        levels, decays, scatter = np.split(parameters[3:], [self._k, 2 * self._k])
        levels = (levels - _LEVEL) / _LEVEL_DEVIATION
        decays = (decays - _DECAY) / _DECAY_DEVIATION
        gradient = np.r_[
            scale * np.vdot(by_K, product - 1) - by_inner.sum(),
            noise * by_K.diagonal() @ (1 / self._weights),
            by_outer.sum(),
            np.bincount(self._owner, by_inner) + levels / _LEVEL_DEVIATION,
            np.bincount(self._owner, by_inner * self._steps) + decays / _DECAY_DEVIATION,
            np.r_[by_inner, by_outer] * self._scatter + scatter,
        ]
        penalty = levels @ levels + decays @ decays + scatter @ scatter
        return half_log + float(np.vdot(self._Y, solved) + penalty) / 2, gradient

    def maximize(self, n_steps: int) -> None:
        """Go on for at most so many steps of L-BFGS."""
        losses = []

        def stop_when_level(intermediate_result: OptimizeResult) -> None:
            losses.append(intermediate_result.fun)
            if len(losses) > _PATIENCE and losses[-1 - _PATIENCE] - losses[-1] < _LEAST_GAIN:
                raise StopIteration

        options = {"maxiter": n_steps, "maxfun": n_steps + n_steps // 4, "ftol": 1e-6, "maxcor": 20}
        found = minimize(
            self,
            self.parameters,
            jac=True,
            bounds=self._bounds,
            callback=stop_when_level,
            options=options,
        )
        self.parameters, self.loss = found.x, float(found.fun)

    def left_out_residuals(self) -> Array:
        """Each row's error if it had not been seen, under the prior as it stands."""
        inverse = self._inverse(self.parameters)[1]
        return inverse @ self._Y / inverse.diagonal()[:, None]

    def prior(self) -> Prior:
        scale, noise, inner, outer = self._variances(self.parameters)
        factors, additive = np.zeros((2, self._n_polynomials))
        factors[self._inner], additive[self._outer] = inner / scale, outer
        return Prior(scale, factors, additive, noise)


# The posterior


@dataclass(frozen=True)
class NormalEquations:
    """The sums A'A, A'y and y'y. Of far fewer rows than terms, A' is kept as `values`."""

    n_rows: int
    values: Array | None
    whole_gram: Array | None
    moments: Array
    squares: Array

    @classmethod
    def of(cls, rows: BasisRows, terms: Sequence[Term]) -> "NormalEquations":
        squares = rows.weights @ rows.Y**2
        if 2 * len(rows) < len(terms):
            parts, outputs = zip(*rows.chunks(terms), strict=True)
            values = np.hstack(parts)
            return cls(len(rows), values, None, values @ np.vstack(outputs), squares)
        gram, moments = np.zeros((len(terms),) * 2), np.zeros((len(terms), rows.Y.shape[1]))
        for values, Y in rows.chunks(terms):
            gram += values @ values.T
            moments += values @ Y
        return cls(len(rows), None, gram, moments, squares)

    def gram(self) -> Array:
        return np.array(self.whole_gram) if self.values is None else self.values @ self.values.T


@dataclass(frozen=True)
class Posterior(Caching):
    """The normal law of the coefficients, whose precision is A'A / noise + diag(1 / variances).

    `variances` are those of the prior. The constant is the first term.
    """

    terms: list[Term]
    variances: Array
    noise: float
    sums: NormalEquations

    @classmethod
    def of(cls, rows: BasisRows, variances: dict[Term, float], noise: float) -> "Posterior":
        terms = list(variances)
        return cls(terms, np.array([*variances.values()]), noise, NormalEquations.of(rows, terms))

    @cached_property
    def _root(self) -> Array:
        """The Cholesky factor of the precision, for coefficients in their prior deviations."""
        deviations, precision = np.sqrt(self.variances / self.noise), self.sums.gram()
        precision *= deviations
        precision *= deviations[:, None]
        precision.flat[:: len(precision) + 1] += 1 + 1e-13 * precision.diagonal().max()
        return cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, moments: Array) -> Array:
        """The mean of the coefficients for the outputs that have these A'y."""
        deviations = np.sqrt(self.variances)[:, None]
        return deviations * cho_solve((self._root, True), deviations * moments / self.noise, False)

    @cached_property
    def coefficients(self) -> Array:
        return self.solve(self.sums.moments)

    @cached_property
    def uncertainty(self) -> float:
        """The variance of the polynomial's values. A few draws are enough for a sum of squares."""
        return float(np.sum(self.errors(8) ** 2) / 8)

    def release_memory(self) -> None:
        """Drop the factor, which is large, after taking from it what most callers need."""
        vars(self).update(coefficients=self.coefficients, uncertainty=self.uncertainty)
        vars(self).pop("_root", None)

    def variance_at(self, values: Array) -> Array:
        """The variance of the polynomial at rows where the terms have these values."""
        scaled = values * np.sqrt(self.variances)[:, None]
        solved = solve_triangular(self._root, scaled, lower=True, check_finite=False)
        return np.einsum("tn,tn->n", solved, solved)

    def errors(self, count: int) -> Array:
        """Draws of the coefficients less their mean, one column each, and the same every time."""
        white = np.random.default_rng(0).standard_normal((len(self.terms), count))
        solved = solve_triangular(self._root, white, lower=True, trans="T", check_finite=False)
        return np.sqrt(self.variances)[:, None] * solved

    def left_out_residuals(self, rows: BasisRows) -> Array:
        """For rows that it has seen, the errors if it had not: residuals over 1 - leverage."""
        parts = []
        for values, Y in rows.chunks(self.terms):
            leverages = self.variance_at(values) / self.noise
            residuals = Y - values.T @ self.coefficients
            parts.append(residuals / np.maximum(1 - leverages, 1e-9)[:, None])
        return np.vstack(parts) / np.sqrt(rows.weights)[:, None]

    def updated(self) -> "Posterior":
        """One step towards the variances and the noise that the rows suggest (MacKay 1992).

        A term's prior variance counts as one observation, which makes its law Student's t.
        """
        inverse = lapack.dtrtri(self._root, lower=True)[0]
        determined = 1 - np.einsum("st,st->t", inverse, inverse)
        fitted, sums = self.coefficients, self.sums
        squares = (fitted**2).mean(axis=1)
        residual = sums.squares.mean() - (fitted * sums.moments).sum(axis=0).mean()
        residual -= self.noise * np.sum(squares / self.variances)
        noise = max(residual / max(sums.n_rows - determined.sum(), 1), _LEAST_NOISE)
        return replace(self, variances=(self.variances + squares) / (1 + determined), noise=noise)


def add_terms(
    rows: BasisRows, priors: dict[Term, float], noise: float, most: int, enough: float = 0.0
) -> Posterior:
    """Forward selection: regress, add the terms that the residuals call for, and repeat.

    A candidate is one of the largest terms, or a linear one, times one more polynomial. The
    smallest terms make room, so that there are never more than `most`. A noise of `enough` ends it.
    """
    basis, polynomials = rows.basis, rows.polynomials().astype(np.float32)
    linear = [(number,) for number in np.flatnonzero(basis.degree_of == 1)[:_PARENTS].tolist()]
    for round_number in range(_ROUNDS + 1):
        posterior, terms = Posterior.of(rows, priors, noise).updated(), list(priors)
        if round_number == _ROUNDS or posterior.noise <= max(enough, 10 * _LEAST_NOISE):
            break
        fitted, noise = posterior.coefficients, posterior.noise
        residuals = np.vstack([Y - values.T @ fitted for values, Y in rows.chunks(terms)])
        residuals *= np.sqrt(rows.weights)[:, None]
        order = np.argsort(-(fitted**2).sum(axis=1), kind="stable")
        parents = list(dict.fromkeys([(), *(terms[t] for t in order[:_PARENTS]), *linear]))
        limit = 2 * np.log(len(parents) * len(basis))  # Chance takes about one candidate that far.
        statistics = score_test(products(parents, polynomials), polynomials, residuals, least=limit)
        # A term in use may be among them, if its prior has held it too near to 0.
        new = significant_terms(statistics, limit, parents, basis.column_of, known=())
        if not new:
            break
        added = list(new)[: most // 3]
        kept = np.union1d(order[: most - len(added)], [0])
        priors = {terms[t]: priors[terms[t]] for t in kept}
        priors |= {term: priors.get(term, 0) + noise * new[term] / len(rows) for term in added}
    return posterior
