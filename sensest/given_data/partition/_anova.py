"""The analysis of variance of runs that were laid out in a grid or an orthogonal array.

There each level of an input meets the same levels of the others, whose effects therefore add no
noise to its mean. Shuffles and half-samples break that balance. The residuals show the real noise.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from ...core import Array, Sample, Variable, standardize

# One sweep fits a complete grid. With a fifth of its points missing, so many reach rounding error.
_SWEEPS = 30
# Products of so many leading effects are tried as interactions, at this level.
_MOST_INTERACTING, _INTERACTION_LEVEL = 4, 0.01
# A smaller share of the variance is rounding error.
_ROUNDING = 1e-20


@dataclass(frozen=True)
class Anova:
    """One output, as a sum of main effects and residuals. Its variance is 1."""

    columns: list[int]
    #: For each of those columns, its share of the variance and its degrees of freedom.
    shares: Array
    degrees: Array
    values: Array
    residuals: Array
    residual_degrees: int

    @property
    def _chance_shares(self) -> Array:
        noise = max(float(np.mean(self.residuals**2)), _ROUNDING)
        return self.degrees * noise / self.residual_degrees

    def pvalues(self) -> Array:
        """Of each column's F test."""
        ratios = self.shares / self._chance_shares
        return stats.f.sf(ratios, self.degrees, self.residual_degrees).clip(np.finfo(float).tiny)

    def noise_floors(self, alpha: float) -> Array:
        return stats.f.isf(alpha, self.degrees, self.residual_degrees) * self._chance_shares

    def redrawn(self, rng: np.random.Generator) -> Array:
        """The output with other noise of the same size: the wild bootstrap."""
        n = len(self.values)
        noise = self.residuals * np.sqrt(n / self.residual_degrees) * rng.choice([-1, 1], n)
        return self.values - self.residuals + noise


def _main_effects(levels: list[Array], values: Array) -> tuple[list[Array], Array]:
    """Each column's effect by level, and the residuals, by backfitting."""
    sizes = [np.bincount(codes) for codes in levels]
    effects = [np.zeros(len(own)) for own in sizes]
    residuals = values.copy()
    for _ in range(_SWEEPS):
        before = residuals @ residuals
        for codes, size, effect in zip(levels, sizes, effects, strict=True):
            step = np.bincount(codes, residuals) / size
            effect += step
            residuals -= step[codes]
        if residuals @ residuals > (1 - 1e-9) * before:
            break
    return effects, residuals


def _without_interactions(
    leaders: list[Array], residuals: Array, degrees: int
) -> tuple[Array, int]:
    """Take out the products of two effects that are clearly no noise (Tukey 1949)."""
    products = [standardize(first * second)[0] for first, second in combinations(leaders, 2)]
    for product in sorted(products, key=lambda product: -abs(product @ residuals)):
        fitted = product * np.mean(product * residuals)
        left = residuals - fitted
        if degrees < 2:
            break
        needed = stats.f.isf(_INTERACTION_LEVEL, 1, degrees - 1) * (left @ left) / (degrees - 1)
        if fitted @ fitted > max(needed, _ROUNDING):
            residuals, degrees = left, degrees - 1
    return residuals, degrees


def analyse_grid(sample: Sample, y: Variable, *, on_ranks: bool) -> Anova | None:
    """None unless the rows are balanced and independent, and leave a residual to test against."""
    if not sample.sampling.balanced or sample.sampling.groups is not None or y.is_constant:
        return None
    if y.missing().any() or (y.categorical and len(y.run_edges) > 3):
        return None
    columns, levels = [], []
    for j, x in enumerate(sample.table.variables()):
        distinct, codes = np.unique(x.values, return_inverse=True)
        if 1 < len(distinct) <= x.size / 2:
            columns.append(j)
            levels.append(codes)
    degrees = np.array([codes.max() for codes in levels])
    if not columns or degrees.sum() >= y.size - 1:
        return None
    values = standardize(y.centred_ranks if on_ranks else y.values)[0]
    effects, residuals = _main_effects(levels, values)
    shares = np.array([np.var(own[codes]) for own, codes in zip(effects, levels, strict=True)])
    order = np.argsort(-shares, kind="stable")[:_MOST_INTERACTING]
    leaders = [effects[j][levels[j]] for j in order if shares[j] > _ROUNDING]
    residuals, left = _without_interactions(leaders, residuals, y.size - 1 - int(degrees.sum()))
    return Anova(columns, shares, degrees, values, residuals, left)
