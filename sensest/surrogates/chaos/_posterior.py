"""Regress on a list of terms, under a prior variance for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from ...core import Array, cached_property, items_per_chunk, spans
from ._terms import Basis, Term, evidence_for, products, strongest

# A judgement about time: a round adds one input to a term, or doubles the new terms at most.
_ROUNDS, _PARENTS = 4, 100
# A term's prior weighs as much as this many observations of its coefficient, so the data soon
# override it. That makes it Student's t.
_PRIOR_WEIGHT = 1.0
# Least noise, for a y of variance 1, that keeps the equations solvable in double precision.
_LEAST_NOISE = 1e-10


@dataclass(frozen=True)
class TermRows:
    """Inputs, outputs of variance 1, and weights of mean 1."""

    basis: Basis
    X: Array
    Y: Array
    weights: Array
    reach: float = np.inf

    def __len__(self) -> int:
        return len(self.X)

    def some(self, count: int) -> "TermRows":
        """At most so many, and the same ones every time."""
        if len(self) <= count:
            return self
        rows = np.sort(np.random.default_rng(0).choice(len(self), count, replace=False))
        weights = self.weights[rows] / self.weights[rows].mean()
        return replace(self, X=self.X[rows], Y=self.Y[rows], weights=weights)

    def chunks(self, terms: Sequence[Term]) -> Iterator[tuple[Array, Array]]:
        """The terms' values, one row a term, and the outputs, both times the weights' roots."""
        columns = self.basis.columns_in(terms)
        for span in spans(len(self), max(items_per_chunk(8 * len(terms)), 512)):
            roots = np.sqrt(self.weights[span])
            values = products(terms, self.basis.at(self.X[span], columns, self.reach))
            if (roots != 1).any():
                values *= roots
            yield values, self.Y[span] * roots[:, None]


@dataclass(frozen=True)
class Sums:
    """What a regression needs of the rows. `values` are kept where they are the smaller."""

    n_rows: int
    values: Array | None
    whole_gram: Array | None
    moments: Array
    squares: Array

    @classmethod
    def of(cls, rows: TermRows, terms: Sequence[Term]) -> "Sums":
        squares = rows.weights @ rows.Y**2
        if len(rows) < len(terms):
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
class Posterior:
    """The normal law of the coefficients. The constant is the first term."""

    terms: list[Term]
    variances: Array
    noise: float
    sums: Sums

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_root"}

    @cached_property
    def _root(self) -> Array:
        """Of the precision of the coefficients over their prior deviations."""
        deviations, precision = np.sqrt(self.variances / self.noise), self.sums.gram()
        precision *= deviations
        precision *= deviations[:, None]
        precision.flat[:: len(precision) + 1] += 1 + 1e-13 * precision.diagonal().max()
        return cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, moments: Array) -> Array:
        deviations = np.sqrt(self.variances)[:, None]
        return deviations * cho_solve((self._root, True), deviations * moments / self.noise, False)

    @cached_property
    def coefficients(self) -> Array:
        return self.solve(self.sums.moments)

    def spread(self, values: Array) -> Array:
        """The variance of the polynomial at rows where the terms have these values."""
        scaled = values * np.sqrt(self.variances)[:, None]
        solved = solve_triangular(self._root, scaled, lower=True, check_finite=False)
        return np.einsum("tn,tn->n", solved, solved)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the coefficients less their mean, one column each."""
        white = rng.standard_normal((len(self.terms), count))
        solved = solve_triangular(self._root, white, lower=True, trans="T", check_finite=False)
        return np.sqrt(self.variances)[:, None] * solved

    def left_out_residuals(self, rows: TermRows) -> Array:
        """For rows that it has seen, the errors if it had not."""
        parts = [
            (Y - values.T @ self.coefficients)
            / np.maximum(1 - self.spread(values) / self.noise, 1e-9)[:, None]
            for values, Y in rows.chunks(self.terms)
        ]
        return np.vstack(parts) / np.sqrt(rows.weights)[:, None]

    def updated(self, prior: Array) -> "Posterior":
        """One step towards the variances and the noise that the rows suggest (MacKay 1992)."""
        inverse = lapack.dtrtri(self._root, lower=True)[0]
        determined = 1 - np.einsum("st,st->t", inverse, inverse)
        fitted, sums = self.coefficients, self.sums
        squares = (fitted**2).mean(axis=1)
        variances = (_PRIOR_WEIGHT * prior + squares) / (_PRIOR_WEIGHT + determined)
        left = sums.squares.mean() - (fitted * sums.moments).sum(axis=0).mean()
        left -= self.noise * np.sum(squares / self.variances)
        noise = max(left / max(sums.n_rows - determined.sum(), 1), _LEAST_NOISE)
        return replace(self, variances=variances, noise=noise)


def grow(rows: TermRows, priors: dict[Term, float], noise: float, most: int) -> Posterior:
    """Regress, and add the terms that the residuals call for, in rounds.

    A candidate is one of the largest terms, or a linear one, times one more polynomial.
    """
    basis, priors = rows.basis, dict(priors)
    polynomials = basis.at(rows.X, reach=rows.reach).astype(np.float32)
    seeds = [(int(number),) for number in np.flatnonzero(basis.degree_of == 1)][:_PARENTS]
    for last in [False] * _ROUNDS + [True]:
        terms, prior = list(priors), np.array(list(priors.values()))
        posterior = Posterior(terms, prior, noise, Sums.of(rows, terms)).updated(prior)
        posterior = posterior.updated(prior)
        if last or posterior.noise <= 10 * _LEAST_NOISE:
            break
        fitted, noise = posterior.coefficients, posterior.noise
        residuals = np.vstack([Y - values.T @ fitted for values, Y in rows.chunks(terms)])
        order = np.argsort(-(fitted**2).sum(axis=1), kind="stable")
        parents = list(dict.fromkeys([(), *(terms[t] for t in order[:_PARENTS]), *seeds]))
        evidence = evidence_for(
            products(parents, polynomials), polynomials, residuals * np.sqrt(rows.weights)[:, None]
        )
        # Chance takes about one of the candidates that far. Single polynomials are fewer.
        evidence[0] += 2 * np.log(len(parents))
        new = strongest(evidence, 2 * np.log(evidence.size), parents, basis, priors)
        if not new:
            break
        new = dict(list(new.items())[: most // 3])
        kept = np.union1d(order[: most - len(new)], [0])
        priors = {terms[t]: max(prior[t], posterior.variances[t] / 2) for t in kept}
        priors |= {term: noise * value / len(rows) for term, value in new.items()}
    return posterior
