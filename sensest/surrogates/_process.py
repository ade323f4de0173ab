"""A Gaussian process, for what a polynomial follows badly: kinks, floors, and pass or fail.

Each run observes a smooth latent function plus normal noise. A run at a floor says only that this
sum was below the floor, and a verdict says only on which side of 0 it was. Expectation propagation
turns such a bound into a pseudo-observation with a variance of its own, so that one regression
serves all kinds of run (Rasmussen and Williams 2006, sections 3.6 and 5.5).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import minimize
from scipy.special import erfcx, ndtr

from ..core import Array, Caching, cached_property, single_threaded_blas, some_rows, spans
from ._chaos import SwapPredictor
from ._polynomials import Basis
from ._runs import Scale, TrainingRuns

#: The runs that a process is conditioned on, at a cost that grows with their cube.
MOST_RUNS = 1000
# The runs that its covariance is learned from.
_COVARIANCE_RUNS = 400
# The search alternates so often between the pseudo-observations and so many steps of L-BFGS.
_ROUNDS, _STEPS = 6, 8
# Sweeps of expectation propagation in a round, and at the end. Each goes this far, since all runs
# move at once and would overshoot together.
_SWEEPS, _LAST_SWEEPS, _DAMPING = 4, 10, 0.6
# A bound that a run is known to meet by so many deviations tells nothing more.
_SURE = 4.0
# An extreme value is a floor or a ceiling if so many runs, and this share of them, have it.
_FEWEST_AT_BOUND, _LEAST_SHARE_AT_BOUND = 3, 0.03


class Bounds(NamedTuple):
    """An output's floor and ceiling, which may be infinite. A verdict takes no other value."""

    floor: float = -np.inf
    ceiling: float = np.inf
    is_verdict: bool = False

    @classmethod
    def of(cls, y: Array) -> "Bounds":
        values, counts = np.unique(y, return_counts=True)
        if len(values) == 2:
            return cls(values[0], values[1], is_verdict=True)
        is_bound = counts >= max(_FEWEST_AT_BOUND, _LEAST_SHARE_AT_BOUND * len(y))
        if len(values) < 2:
            return cls()
        return cls(values[0] if is_bound[0] else -np.inf, values[-1] if is_bound[-1] else np.inf)

    @property
    def exist(self) -> bool:
        return bool(np.isfinite([self.floor, self.ceiling]).any())

    def sides(self, y: Array) -> Array:
        """-1 for a run at the floor, 1 for one at the ceiling, and 0 for any other."""
        return 1.0 * (y >= self.ceiling) - (y <= self.floor)

    def mean(self, latent: Array, deviation: Array | float) -> Array:
        """The mean of the output, if its latent value is normal."""
        if self.is_verdict:
            return self.floor + (self.ceiling - self.floor) * ndtr(latent / deviation)
        mean = latent
        for side, bound in ((-1, self.floor), (1, self.ceiling)):
            if np.isfinite(bound):
                z = side * (latent - bound) / deviation
                beyond = z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
                mean = mean - side * deviation * beyond
        return mean.clip(self.floor, self.ceiling)


@dataclass(frozen=True)
class Covariance:
    """The covariance of the latent function, between rows of a `Basis` of degree 2.

    With u the polynomials of degree 1, each times its input's inverse length, r the distance of
    two rows' u, g their inner product, and q the polynomials of degree 2, it is

        1 + v0 Matérn 5/2 (r) + v1 g + v2 g² + v3 mean(q q').

    The `parameters` are the logarithms of v0 to v3, of the noise's variance and of the inverse
    lengths. `owners` has the input of each polynomial, and `is_linear` marks those of degree 1.
    """

    parameters: Array
    owners: Array
    is_linear: Array

    @classmethod
    def initial(cls, basis: Basis) -> "Covariance":
        return cls(cls.hyperprior(len(basis.inputs))[0], basis.column_of, basis.degree_of == 1)

    @staticmethod
    def hyperprior(n_inputs: int) -> Array:
        """As rows: the parameters' normal means and deviations, and their two limits."""
        variances = [(mean, 3.0, -14, 9) for mean in (0, -1, -3, -4)]
        length = -np.log(4 * n_inputs) / 2  # Two random rows are then 0.7 lengths apart.
        return np.array([*variances, (-5, 6, -19, 3), *[(length, 1.5, -9, 2.5)] * n_inputs]).T

    @property
    def noise(self) -> float:
        return float(np.exp(self.parameters[4]))

    def coordinates(self, rows: Array) -> tuple[Array, Array]:
        """u, and q scaled so that its inner product is a mean."""
        inverse_lengths = np.exp(self.parameters[5:])[self.owners[self.is_linear]]
        squares = rows[:, ~self.is_linear]
        return rows[:, self.is_linear] * inverse_lengths, squares / np.sqrt(squares.shape[1] or 1)

    def __call__(self, first: Array, second: Array) -> Array:
        (u, q), (other_u, other_q) = self.coordinates(first), self.coordinates(second)
        v, products = np.exp(self.parameters[:4]), u @ other_u.T
        distances = _distances(u, other_u, products)
        # These arrays are large, so they are changed in place.
        covariances = distances / 3 + 1
        covariances *= distances
        covariances += 1
        covariances *= np.exp(np.subtract(self.parameters[0], distances, out=distances))
        products *= v[1] + v[2] * products
        covariances += products
        covariances += np.c_[v[3] * q, np.ones(len(q))] @ np.c_[other_q, np.ones(len(second))].T
        return covariances

    def variances(self, rows: Array) -> Array:
        (u, q), v = self.coordinates(rows), np.exp(self.parameters[:4])
        lengths = np.sum(u**2, axis=1)
        return 1 + v[0] + v[1] * lengths + v[2] * lengths**2 + v[3] * np.sum(q**2, axis=1)

    def gradient(self, rows: Array, by_matrix: Array) -> Array:
        """The derivatives of a loss by the parameters, from those by the rows' covariances.

        That by the noise is left at 0.
        """
        (u, q), v = self.coordinates(rows), np.exp(self.parameters[:4])
        products = u @ u.T
        distances = _distances(u, u, products)
        decays = v[0] * by_matrix * np.exp(-distances)
        by_distance = -5 / 3 * decays * (1 + distances)
        by_product = by_matrix * (v[1] + 2 * v[2] * products)
        by_u = by_distance.sum(axis=1)[:, None] * u + (by_product - by_distance) @ u
        by_lengths = np.zeros(len(self.parameters) - 5)
        np.add.at(by_lengths, self.owners[self.is_linear], 2 * np.sum(by_u * u, axis=0))
        return np.r_[
            np.vdot(decays, 1 + distances + distances**2 / 3),
            v[1] * np.vdot(by_matrix, products),
            v[2] * np.vdot(by_matrix, products**2),
            v[3] * np.vdot(by_matrix @ q, q),
            0,
            by_lengths,
        ]


def _distances(first: Array, second: Array, products: Array) -> Array:
    """Times the root of 5, as Matérn's function takes them."""
    squares = products * -10
    squares += 5 * np.sum(first**2, axis=1)[:, None]
    squares += 5 * np.sum(second**2, axis=1)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


@dataclass(frozen=True)
class LatentFunction(Caching):
    """The posterior of the latent function, given runs at `rows`.

    A run with a `side` of 0 saw its `value`, and any other a latent value beyond it on that side.
    `means` and `variances` are those of the pseudo-observations: an exact run's value, and 0.
    """

    covariance: Covariance
    rows: Array
    weights: Array
    values: Array
    sides: Array
    means: Array
    variances: Array

    @classmethod
    def of(
        cls, covariance: Covariance, rows: Array, weights: Array, values: Array, sides: Array
    ) -> "LatentFunction":
        """With a first guess of the pseudo-observations."""
        return cls(covariance, rows, weights, values, sides, values + sides, np.abs(sides))

    def take(self, numbers: Array) -> "LatentFunction":
        by_run = self.rows, self.weights, self.values, self.sides, self.means, self.variances
        return LatentFunction(self.covariance, *(values[numbers] for values in by_run))

    @cached_property
    def _matrix(self) -> Array:
        """The covariance of the runs' latent values, noise included."""
        matrix = self.covariance(self.rows, self.rows)
        jitter = 1e-12 * matrix.diagonal()
        matrix.flat[:: len(matrix) + 1] += self.covariance.noise / self.weights + jitter
        return matrix

    @cached_property
    def _root(self) -> Array:
        return _cholesky(self._matrix + np.diag(self.variances))

    @cached_property
    def coefficients(self) -> Array:
        return lapack.dpotrs(self._root, self.means, lower=True)[0]

    def release_memory(self) -> None:
        """Drop the matrices, which are large, and which the mean does not need."""
        vars(self).update(coefficients=self.coefficients)
        del vars(self)["_matrix"], vars(self)["_root"]

    def pruned(self) -> "LatentFunction":
        """Without the runs that are beyond their bound for sure, which only cost time."""
        means, variances = self.left_out()
        is_sure = self.sides * (means - self.values) > _SURE * np.sqrt(variances)
        return self if is_sure.all() or not is_sure.any() else self.take(np.flatnonzero(~is_sure))

    def left_out(self) -> tuple[Array, Array]:
        """The mean and the variance of each run's latent value, if it had not been seen."""
        return _cavities(self._root, self.means, self.variances)

    def propagated(self, n_sweeps: int) -> "LatentFunction":
        """Move each pseudo-observation to where it changes the posterior as its bound would."""
        bounded, means, variances = self.sides != 0, self.means.copy(), self.variances.copy()
        sides = self.sides[bounded]
        for _ in range(n_sweeps if bounded.any() else 0):
            root = _cholesky(self._matrix + np.diag(variances))
            centres, spreads = (part[bounded] for part in _cavities(root, means, variances))
            new_means, new = _matched(centres, spreads, self.values[bounded], sides)
            new, old = _DAMPING * new, (1 - _DAMPING) / variances[bounded]
            means[bounded] = (new * new_means + old * means[bounded]) / (new + old)
            variances[bounded] = 1 / (new + old)
        return replace(self, means=means, variances=variances)

    def loss(self, parameters: Array) -> tuple[float, Array]:
        """The negative logarithm of the likelihood times the hyperprior, and its gradient."""
        trial = replace(self, covariance=replace(self.covariance, parameters=parameters))
        try:
            root, solved = trial._root, trial.coefficients
        except np.linalg.LinAlgError:  # The step was too long, and the line search will shorten it.
            return 1e10, np.zeros_like(parameters)
        lower = lapack.dpotri(root, lower=True)[0]
        by_matrix = (lower + np.tril(lower, -1).T - np.outer(solved, solved)) / 2
        gradient = trial.covariance.gradient(self.rows, by_matrix)
        gradient[4] = trial.covariance.noise * by_matrix.diagonal() @ (1 / self.weights)
        centres, deviations = Covariance.hyperprior(len(parameters) - 5)[:2]
        scores = (parameters - centres) / deviations
        loss = np.log(root.diagonal()).sum() + (self.means @ solved + scores @ scores) / 2
        return float(loss), gradient + scores / deviations

    def learned(self, n_rounds: int = _ROUNDS) -> "LatentFunction":
        """With the covariance that makes the runs most likely, as far as so many rounds find it."""
        found = self.take(some_rows(len(self.rows), _COVARIANCE_RUNS))
        limits = Covariance.hyperprior(len(self.covariance.parameters) - 5)[2:].T
        for n_steps in [_STEPS] * n_rounds if self.sides.any() else [_STEPS * n_rounds]:
            found = found.propagated(_SWEEPS)
            options = {"maxiter": n_steps, "maxfun": n_steps + n_steps // 4, "ftol": 1e-5}
            start = found.covariance.parameters
            best = minimize(found.loss, start, jac=True, bounds=limits, options=options).x
            found = replace(found, covariance=replace(found.covariance, parameters=best))
        if len(found.rows) < len(self.rows):
            return found.propagated(_SWEEPS).extended_to(self)
        return found.propagated(_LAST_SWEEPS)

    def extended_to(self, runs: "LatentFunction") -> "LatentFunction":
        """Its covariance, given other runs. What it expects of them spares most of the sweeps."""
        bounded, means, variances = runs.sides != 0, runs.means.copy(), runs.variances.copy()
        centres, spreads = self.mean_and_variance(runs.rows[bounded])
        spreads += self.covariance.noise / runs.weights[bounded]
        matched = _matched(centres, spreads, runs.values[bounded], runs.sides[bounded])
        means[bounded], variances[bounded] = matched[0], 1 / matched[1]
        guess = replace(runs, covariance=self.covariance, means=means, variances=variances)
        return guess.propagated(_SWEEPS)

    def mean(self, rows: Array) -> Array:
        parts = [
            self.covariance(rows[span], self.rows) @ self.coefficients
            for span in self._chunks(rows)
        ]
        return np.concatenate(parts)

    def mean_and_variance(self, rows: Array) -> tuple[Array, Array]:
        """Of the latent function, without the noise."""
        means, variances = np.empty(len(rows)), self.covariance.variances(rows)
        floors = 1e-13 * variances  # The difference below has no more digits.
        for span in self._chunks(rows):
            between = self.covariance(rows[span], self.rows)
            means[span] = between @ self.coefficients
            whitened = self.whitened(between)
            variances[span] -= np.einsum("rn,rn->n", whitened, whitened)
        return means, np.maximum(variances, floors)

    def whitened(self, between: Array) -> Array:
        """A column for each row of covariances with the runs. Its square is what they explain."""
        return solve_triangular(self._root, between.T, lower=True, check_finite=False)

    def _chunks(self, rows: Array) -> list[slice]:
        """So many covariances fit the processor's cache."""
        return spans(len(rows), max(2**15 // len(self.rows), 64))


def _cholesky(matrix: Array) -> Array:
    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    return root


def _cavities(root: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    inverse = lapack.dtrtri(root, lower=True)[0]
    precisions = np.einsum("ij,ij->j", inverse, inverse)
    spreads = np.maximum(1 / precisions - variances, 1e-9 / precisions)
    return means - inverse.T @ (inverse @ means) / precisions, spreads


def _matched(centres: Array, spreads: Array, values: Array, sides: Array) -> tuple[Array, Array]:
    """The means and precisions of observations that change these normal laws as the bounds do."""
    z = sides * (centres - values) / np.sqrt(spreads)
    z = z.clip(-2 * _SURE, _SURE + 1)  # Further out, the formulas below lose their digits.
    hazards = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    shrinkage = hazards * (hazards + z)
    precisions = shrinkage / (spreads * (1 - shrinkage))
    return centres + sides * np.sqrt(spreads) / (hazards + z), precisions


@dataclass(frozen=True)
class Process:
    """A Gaussian process for one output. `scale` leads from the latent function to its units."""

    basis: Basis
    bounds: Bounds
    scale: Scale
    latent: LatentFunction
    #: For a verdict, the share of its variance that is left if the latent function is known.
    noise_share: float

    @classmethod
    @single_threaded_blas()
    def fit(
        cls, runs: TrainingRuns, like: "Process | None" = None, bounds: Bounds | None = None
    ) -> "Process":
        """The search goes on from that of `like`, a process of much the same runs."""
        y, basis = runs.Y[:, 0], Basis(runs.joint.marginals, (2, 2))
        if bounds is None:
            bounds = Bounds.of(y) if like is None else like.bounds
        scale = Scale.of(runs.Y, runs.weights)
        if bounds.is_verdict:
            scale, values = Scale(None, np.zeros(1), np.ones(1)), np.zeros(len(y))
        else:
            values = scale.forward(runs.Y)[:, 0]
        covariance, n_rounds = Covariance.initial(basis), _ROUNDS
        if like is not None:
            covariance, n_rounds = replace(covariance, parameters=like.parameters), _ROUNDS // 3
        every = LatentFunction.of(
            covariance, basis.at(runs.X).T, runs.weights, values, bounds.sides(y)
        )
        latent = every.take(some_rows(len(y), MOST_RUNS)).learned(n_rounds)
        if len(y) > MOST_RUNS and bounds.exist:
            latent = _on_telling_runs(latent, every)
        latent, noise_share = latent.pruned(), 0.0
        if bounds.is_verdict and np.ptp(y):
            chances = ndtr(latent.mean(every.rows) / np.sqrt(latent.covariance.noise))
            passed = np.average(y == bounds.ceiling, weights=runs.weights)
            noise = np.average(chances * (1 - chances), weights=runs.weights)
            noise_share = float(noise / (passed * (1 - passed)))
        if like is not None:
            latent.release_memory()
        return cls(basis, bounds, scale, latent, noise_share)

    @property
    def parameters(self) -> Array:
        return self.latent.covariance.parameters

    def _output(self, means: Array, variances: Array | float) -> Array:
        deviations = np.sqrt(variances) * max(self.scale.deviations[0], 1e-150)
        return self.bounds.mean(self.scale.backward(means), deviations)[:, None]

    @single_threaded_blas()
    def predict(self, X: Array) -> Array:
        """The mean of y if the latent function is its estimate. Doubt about that blurs no edge."""
        return self._output(self.latent.mean(self.basis.at(X).T), self.latent.covariance.noise)

    __call__ = predict

    @single_threaded_blas()
    def expect(self, X: Array) -> Array:
        """The mean of y over the posterior, which is the best guess of a new run."""
        means, variances = self.latent.mean_and_variance(self.basis.at(X).T)
        return self._output(means, variances + self.latent.covariance.noise)

    def swapping(self, X: Array) -> SwapPredictor:
        def predict(columns: Sequence[int], rows: Array, donors: Array) -> Array:
            swapped = X[rows]
            swapped[:, columns] = X[donors, columns]
            return self.predict(swapped)

        return predict


def _on_telling_runs(latent: LatentFunction, every: LatentFunction) -> LatentFunction:
    """Condition on the runs nearest to the bounds, if all others are beyond them for sure."""
    means, variances = latent.mean_and_variance(every.rows)
    margins = every.sides * (means - every.values) / np.sqrt(variances + latent.covariance.noise)
    order = np.argsort(margins, kind="stable")
    if margins[order[MOST_RUNS]] < 1:
        return latent
    return latent.extended_to(every.take(np.sort(order[:MOST_RUNS])))
