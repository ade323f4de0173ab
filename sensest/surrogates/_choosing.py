"""Where the next runs would teach a Gaussian process most (Sacks et al. 1989; Cohn 1996)."""

import numpy as np
from scipy.spatial.distance import cdist

from ..core import Array, single_threaded_blas, varies, with_mark
from ..distributions import Joint, sobol_points
from ._process import Bounds, LatentFunction, Process
from ._runs import TrainingRuns

#: The points that are both the candidates, and the places where the error counts.
CANDIDATES = 1024
# The errors of so many runs nearby stand for the roughness at a point.
_NEIGHBOURS = 3
# So many outputs have a say. Each costs a process.
_MOST_OUTPUTS = 4


class Doubt:
    """The posterior covariance at some points, as further runs would lower it.

    `pending` are the rows of runs that failed or are still to come, near which none should be made.
    """

    def __init__(self, latent: LatentFunction, points: Array, pending: Array) -> None:
        rows = np.vstack([points, pending[-CANDIDATES // 4 :]])
        whitened = latent.whitened(latent.covariance(rows, latent.rows))
        prior = latent.covariance(rows, rows)
        self._matrix = prior - whitened.T @ whitened
        # The second term is what rounding leaves of that difference.
        self._noise = latent.covariance.noise + 1e-11 * prior.diagonal().max()
        for number in range(len(points), len(rows)):
            self.add_run(number)
        self._matrix = self._matrix[: len(points), : len(points)].copy()

    @property
    def variances(self) -> Array:
        return self._matrix.diagonal().clip(min=0)

    def gains(self, weights: Array) -> Array:
        """For a run at each point, how far the weighted sum of the variances would fall."""
        return weights @ self._matrix**2 / (self.variances + self._noise)

    def add_run(self, number: int) -> None:
        column = self._matrix[number] / np.sqrt(max(self._matrix[number, number], 0) + self._noise)
        self._matrix -= np.outer(column, column)


def best_points(doubts: list[Doubt], weights: list[Array], count: int) -> list[int]:
    """One point after another, each as if those before it had been run."""
    chosen: list[int] = []
    for _ in range(count):
        gains = np.sum(
            [doubt.gains(own) for doubt, own in zip(doubts, weights, strict=True)], axis=0
        )
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        for doubt in doubts:
            doubt.add_run(chosen[-1])
    return chosen


def marked(joint: Joint, X: Array) -> Array:
    """Encoded rows with the mark of chosen runs, wherever that changes a value only in name."""
    X = X.copy()
    for marginal, x in zip(joint.marginals, X.T, strict=True):
        if not marginal.has_atoms:
            new, (low, high) = with_mark(x), marginal.support
            spread = np.ptp(marginal.quantile(np.array([0.25, 0.75])))
            x[:] = np.where((low < new) & (new < high) & (np.abs(new - x) < 1e-5 * spread), new, x)
    return X


def _roughness(latent: LatentFunction, points: Array) -> Array:
    """The runs' standardised leave-one-out errors near each point, plus their mean."""
    means, variances = latent.left_out()
    squares = (latent.values - means) ** 2 / variances
    distances = cdist(*(latent.covariance.coordinates(rows)[0] for rows in (points, latent.rows)))
    nearest = np.argsort(distances, axis=1)[:, :_NEIGHBOURS]
    return squares[nearest].mean(axis=1) + squares.mean()


@single_threaded_blas()
def next_runs(runs: TrainingRuns, count: int, seed: int) -> Array:
    """The encoded rows that lower the error of the outputs' surrogates most, over the inputs' law.

    A process is unsure wherever runs are far, however rough the model is there. So each place
    counts by the errors that were made near it.
    """
    joint, n_points = runs.joint, max(CANDIDATES, 2 * count)
    X = joint.from_unit(sobol_points(n_points, len(joint), seed + len(runs)))
    varying = np.flatnonzero(varies(runs.Y))
    doubts, weights = [], []
    for j in varying[:: -(-len(varying) // _MOST_OUTPUTS) or 1]:
        done = runs.complete([j])
        # Without its bounds, a process sees the edge of a floor as rough, which is where runs help.
        process = Process.fit(done, bounds=Bounds())
        lacking = runs.X[np.isnan(runs.Y[:, j]) & ~np.isnan(runs.X).any(axis=1)]
        points = process.basis.at(X).T
        doubts.append(Doubt(process.latent, points, process.basis.at(lacking).T))
        weights.append(_roughness(process.latent, points))
    # While no output has varied, one place is as good as another.
    return marked(joint, X[best_points(doubts, weights, count)] if doubts else X[:count])
