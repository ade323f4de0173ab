"""How real runs scatter about a surrogate, so that simulated ones can scatter alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..core import Array, Outputs
from ._least_squares import fit_least_squares
from ._polynomials import Basis
from ._runs import TrainingRuns

# Noise of one size is taken to vary so often. A false link would give an inert input an effect.
_LEVEL = 0.005
# The root of the noise's size stays within this factor of its mean, wherever a fit may point.
_WIDEST = 4.0
# A value has a probability of its own if so many runs, and this share of them, have it.
_FEWEST_AT_ATOM, _LEAST_SHARE_AT_ATOM = 3, 0.01


@dataclass(frozen=True)
class ClassNoise:
    """An output of classes, or of two values, is drawn with the chances that are predicted."""

    columns: Array
    #: The classes' codes or the two values, and what is predicted where each is certain.
    values: Array
    certain: tuple[float, float]

    def draw(self, X: Array, means: Array, points: Array) -> Array:
        low, high = self.certain
        chances = ((means[:, self.columns] - low) / (high - low)).clip(0, 1)
        if len(self.columns) == 1:
            chances = np.c_[1 - chances, chances]
        edges = np.cumsum(chances + 1e-12, axis=1)
        return self.values[np.sum(edges[:, :-1] < points[:, 2:] * edges[:, -1:], axis=1)]


@dataclass(frozen=True)
class NoiseSize:
    """The size of the noise, as a function of some inputs and of the prediction's rank.

    The root of a normal residual's size is nearly normal itself, so it is fitted by least squares.
    """

    basis: Basis
    predictions: Array
    #: The inputs that the size depends on. The number after the last stands for the prediction.
    columns: Sequence[int] = ()
    coefficients: Array | None = None

    @classmethod
    def of(cls, basis: Basis, runs: TrainingRuns, means: Array, residuals: Array) -> "NoiseSize":
        """Forward selection of the inputs, each by the chi-square test of its polynomials."""
        size, roots = cls(basis, np.sort(means)), np.sqrt(np.abs(residuals))
        roots /= roots.mean() or 1
        n_units, k = len(roots) / runs.sampling.worst_inflation, len(basis.inputs)
        blocks = [size._block(j, runs.X, means) for j in range(k + 1)]
        degrees = np.array([max(block.shape[1], 1) for block in blocks])
        design, left = np.ones((len(roots), 1)), roots - roots.mean()
        while left.any() and design.shape[1] < len(roots) / 10:
            centred = [block - block.mean(axis=0) for block in blocks]
            gains = [left @ block @ fit_least_squares(block, left) for block in centred]
            pvalues = chdtrc(degrees, n_units * np.abs(gains) / (left @ left))
            pvalues[list(size.columns)] = 1
            if pvalues.min() > _LEVEL / len(blocks):
                break
            design = np.hstack([design, blocks[pvalues.argmin()]])
            coefficients = fit_least_squares(design, roots)
            left = roots - design @ coefficients
            columns = [*size.columns, int(pvalues.argmin())]
            size = replace(size, columns=columns, coefficients=coefficients)
        return size

    def _block(self, column: int, X: Array, means: Array) -> Array:
        if column < len(self.basis.inputs):
            return self.basis.inputs[column](X[:, column], reach=2.5).T
        ranks = np.searchsorted(self.predictions, means) / len(self.predictions) - 0.5
        return np.c_[ranks, ranks**2]

    def __call__(self, X: Array, means: Array) -> Array:
        if self.coefficients is None:
            return np.ones(len(X))
        design = np.hstack(
            [np.ones((len(X), 1)), *(self._block(j, X, means) for j in self.columns)]
        )
        return (design @ self.coefficients).clip(1 / _WIDEST, _WIDEST) ** 2


@dataclass(frozen=True)
class AddedNoise:
    """Any other output is the prediction, plus held-out residuals at the size of that place.

    All outputs of a simulated run take theirs from the same real runs, and so stay correlated.
    """

    column: int
    size: NoiseSize
    #: Each real run's residual over its size, and the running sum of the runs' probabilities.
    residuals: Array
    cumulative: Array
    #: The values that many runs have, and as two rows the range of sums that each stands for.
    atoms: Array
    ranges: Array

    def _sums(self, X: Array, means: Array, points: Array) -> Array:
        first, second = self.residuals[np.searchsorted(self.cumulative[:-1], points[:, :2].T)]
        # A second residual smooths the first, as a kernel of Scott's width would.
        width = len(self.residuals) ** -0.2
        return means + self.size(X, means) * (first + width * second) / np.hypot(1, width)

    def draw(self, X: Array, means: Array, points: Array) -> Array:
        values = self._sums(X, means[:, self.column], points)
        if not len(self.atoms):
            return values
        places = np.searchsorted(self.ranges[1], values).clip(max=len(self.atoms) - 1)
        low, high = self.ranges[:, places]
        # A sum between two atoms' ranges must also lie between their values.
        ends = np.r_[-np.inf, self.atoms, np.inf]
        above = places + (values > high)
        between = values.clip(
            np.nextafter(ends[above], np.inf), np.nextafter(ends[above + 1], -np.inf)
        )
        return np.where((low <= values) & (values <= high), self.atoms[places], between)

    @classmethod
    def of(cls, column: int, basis: Basis, runs: TrainingRuns, expected: Array) -> "AddedNoise":
        y, means, shares = runs.Y[:, column], expected[:, column], runs.weights / len(runs)
        size = NoiseSize.of(basis, runs, means, y - means)
        residuals = (y - means) / size(runs.X, means)
        none = np.zeros(0)
        noise = cls(column, size, residuals - shares @ residuals, shares.cumsum(), none, none)
        values, places, counts = np.unique(y, return_inverse=True, return_counts=True)
        is_atom = counts >= max(_FEWEST_AT_ATOM, _LEAST_SHARE_AT_ATOM * len(y))
        if not is_atom.any():
            return noise
        # At the real rows, each atom is then as common among the simulated runs as among the real.
        rows = np.tile(np.arange(len(y)), -(-4096 // len(y)))
        points = np.random.default_rng(0).random((len(rows), 2))
        sums = noise._sums(runs.X[rows], means[rows], points)
        order = np.argsort(sums)
        levels = (shares[rows][order].cumsum() - shares[rows][order] / 2) / shares[rows].sum()
        inner = np.interp(np.bincount(places, shares).cumsum()[:-1], levels, sums[order])
        edges = np.r_[-np.inf, inner, np.inf]
        return replace(
            noise, atoms=values[is_atom], ranges=np.array([edges[:-1], edges[1:]])[:, is_atom]
        )


#: It draws one output, from encoded rows, all predictions there and three uniform numbers a row.
OutputNoise = ClassNoise | AddedNoise


def noise_of_outputs(
    runs: TrainingRuns, expected: Array, given: Outputs, columns: Sequence[Array]
) -> list[OutputNoise]:
    """For each given output, which has these `columns` among the runs' and the `expected` ones."""
    basis, noises = Basis(runs.joint.marginals, (2, 2)), list[OutputNoise]()
    for output, own in zip(given.variables, columns, strict=True):
        values = np.unique(output.values[~output.missing()])
        if output.categorical:
            noises.append(ClassNoise(own, np.resize(values, max(len(own), 2)), (0, 1)))
        elif len(values) == 2:
            noises.append(ClassNoise(own, values, (values[0], values[1])))
        else:
            noises.append(AddedNoise.of(int(own[0]), basis, runs, expected))
    return noises
