"""The distribution of one input, on three scales: its values, their quantiles, normal scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from ..core import Array, Stored, cached_property, first_few
from ._samplers import MARGIN

#: Normal scores on which the trapezoid rule integrates a smooth function to rounding error.
SCORE_GRID = np.linspace(-20, 20, 4001)
SCORE_WEIGHTS = stats.norm.pdf(SCORE_GRID) / stats.norm.pdf(SCORE_GRID).sum()

#: The relative error allowed in a value that went through a text file or through float32, whose
#: spacing is up to 1.2e-7.
ROUNDING = 2e-7

# A discrete distribution with more values than this is integrated like a continuous one, since
# exact sums take longer with each value, while the steps matter less.
_MOST_ATOMS = 10_000


def normal_scores(quantiles: Array) -> Array:
    """Finite normal scores, also for the quantiles 0 and 1."""
    return ndtri(np.clip(quantiles, MARGIN, 1 - MARGIN))


class Marginal:
    """One input's distribution. A categorical input's values are codes into `categories`."""

    support: tuple[float, float]
    #: Whether it takes only separate values, and whether any value has a probability above 0.
    discrete: bool = False
    has_atoms: bool = False
    #: Whether it was learned from a sample, whose range is then no hard limit.
    learned: bool = False
    categories: Array | None = None
    #: The value above all others that stands for a missing one, if there is any.
    missing_value: float | None = None
    #: For dates or durations, the dtype whose whole numbers the values are.
    time_type: np.dtype | None = None

    def quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def cdf_range(self, x: Array) -> tuple[Array, Array]:
        """P(X < x) and P(X <= x)."""
        raise NotImplementedError

    def atoms(self) -> tuple[Array, Array] | None:
        """A discrete input's values and their probabilities, if they are few enough to list."""
        return None

    @property
    def is_constant(self) -> bool:
        return self.support[0] == self.support[1]

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.support).all())

    @property
    def has_variance(self) -> bool:
        return True

    def to_unit(self, x: Array) -> Array:
        """The quantile of x; for a value with a probability of its own, the middle one."""
        below, through = self.cdf_range(x)
        return (below + through) / 2

    def to_normal(self, x: Array) -> Array:
        return normal_scores(self.to_unit(x))

    def from_normal(self, z: Array) -> Array:
        return self.quantile(np.clip(ndtr(z), MARGIN, 1 - MARGIN))

    def quadrature(self) -> tuple[Array, Array]:
        """Ascending values and weights whose sums give expectations."""
        return self.atoms() or (self.from_normal(SCORE_GRID), SCORE_WEIGHTS)

    def deviation(self) -> float:
        """The standard deviation, of a marginal that has one."""
        values, weights = self.quadrature()
        return float(np.hypot.reduce(np.sqrt(weights) * (values - weights @ values)))

    def quantile_range(self, x: Array) -> tuple[Array, Array]:
        """The lowest and highest quantile that can have given x, if x has been rounded since."""
        low, high = x - ROUNDING * np.abs(x), x + ROUNDING * np.abs(x)
        return (
            np.where(low <= self.support[0], 0, self.cdf_range(low)[0]),
            np.where(high >= self.support[1], 1, self.cdf_range(high)[1]),
        )

    def impossible(self, x: Array) -> Array:
        """Which values this distribution cannot give, rounding aside."""
        width = self.support[1] - self.support[0] if self.is_bounded else 0
        slack = ROUNDING * np.maximum(np.abs(x), width)
        return (x + slack < self.support[0]) | (x - slack > self.support[1])


class ScipyMarginal(Marginal):
    """A frozen scipy distribution, or anything else with its methods."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.discrete = self.has_atoms = hasattr(distribution, "pmf")
        low, high = distribution.support()
        self.support = float(low), float(high)
        self._unfrozen = getattr(distribution, "dist", distribution)
        self.family = getattr(self._unfrozen, "name", None)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """scipy takes longer to give these than to transform a column."""
        return float(self.distribution.mean()), float(self.distribution.std())

    @property
    def has_variance(self) -> bool:
        with np.errstate(all="ignore"):
            return self.is_bounded or bool(np.isfinite(self._moments[1]))

    def quantile(self, u: Array) -> Array:
        if self.family == "uniform":
            return self.support[0] + (self.support[1] - self.support[0]) * u
        # scipy puts a discrete distribution's quantile 0 one below its support.
        return np.maximum(self.distribution.ppf(u), self.support[0], dtype=np.float64)

    def cdf_range(self, x: Array) -> tuple[Array, Array]:
        if self.family == "uniform":
            through = ((x - self.support[0]) / (self.support[1] - self.support[0])).clip(0, 1)
        else:
            through = self.distribution.cdf(self._atom_at_or_below(x) if self.discrete else x)
        return (through - self.distribution.pmf(x) if self.discrete else through), through

    @cached_property
    def _median(self) -> float:
        return float(self.distribution.ppf(0.5))

    def _atom_at_or_below(self, x: Array) -> Array:
        """Between its values, the cdf of a family such as hypergeom is NaN, or no step."""
        if not isinstance(self._unfrozen, stats.rv_discrete) or hasattr(self._unfrozen, "xk"):
            return x
        return self._median + np.floor(np.round(x - self._median, 12))

    def atoms(self) -> tuple[Array, Array] | None:
        if not self.discrete:
            return None
        if hasattr(self._unfrozen, "xk"):  # rv_discrete(values=...), perhaps with a shift
            listed = self._unfrozen.xk
            return listed + (self.support[0] - listed[0]), self._unfrozen.pk.astype(float)
        low, high = self.quantile(np.array([1e-12, 1 - 1e-12]))
        if not high - low < _MOST_ATOMS:
            return None
        values = np.arange(low, high + 1)
        probabilities = self.distribution.pmf(values)
        return values, probabilities / probabilities.sum()

    def to_normal(self, x: Array) -> Array:
        if self.family == "norm":
            return (x - self._moments[0]) / self._moments[1]
        scores = super().to_normal(x)
        far = scores > 4  # There, 1 - cdf has lost its digits.
        if not self.discrete and far.any():
            scores[far] = -normal_scores(self.distribution.sf(x[far]))
        return scores

    def from_normal(self, z: Array) -> Array:
        if self.family == "norm":
            return self._moments[0] + self._moments[1] * z
        if self.family == "lognorm":  # Its moments lie beyond the reach of a quantile.
            median, one_up = self.distribution.ppf(ndtr([0, 1])) - self.support[0]
            return self.support[0] + median * (one_up / median) ** z
        return super().from_normal(z)


class Steps(Marginal):
    """Finitely many ascending values, each with its probability."""

    discrete = has_atoms = True

    def __init__(
        self, values: Array, weights: Array, categories: Array | None = None, learned: bool = False
    ) -> None:
        self.values, self.categories, self.learned = values, categories, learned
        cumulative = np.cumsum(np.r_[0.0, weights])
        self.edges = cumulative / cumulative[-1]
        self.support = float(values[0]), float(values[-1])

    def quantile(self, u: Array) -> Array:
        return self.values[np.searchsorted(self.edges[1:-1], u)]

    def cdf_range(self, x: Array) -> tuple[Array, Array]:
        x = np.clip(x, *self.support)
        below, through = (np.searchsorted(self.values, x, side) for side in ("left", "right"))
        return self.edges[below], self.edges[through]

    def atoms(self) -> tuple[Array, Array]:
        return self.values, np.diff(self.edges)


class Interpolated(Marginal):
    """A quantile function through given points. A repeated value has a probability of its own."""

    learned = True

    def __init__(self, quantiles: Array, values: Array) -> None:
        self.quantiles, self.values = quantiles, values
        self.support = float(values[0]), float(values[-1])
        self.has_atoms = bool((np.diff(values) == 0).any())

    def quantile(self, u: Array) -> Array:
        return np.interp(u, self.quantiles, self.values)

    def cdf_range(self, x: Array) -> tuple[Array, Array]:
        # At a repeated value `interp` gives the last of its quantiles; mirrored, the first.
        through = np.interp(x, self.values, self.quantiles)
        if not self.has_atoms:
            return through, through
        return np.interp(-x, -self.values[::-1], self.quantiles[::-1]), through


class WithMissing(Marginal):
    """Another marginal, but missing with some probability."""

    has_atoms = True
    missing_value: float

    def __init__(self, present: Marginal, share: float) -> None:
        self.present, self.share = present, share
        self.discrete, self.learned = present.discrete, present.learned
        low, high = present.quantile(np.array([MARGIN, 1 - MARGIN])).tolist()
        self.missing_value = high + (max(high - low, 1e-9 * abs(high)) or 1)
        if present.categories is not None:
            self.categories = np.fromiter([*present.categories.tolist(), np.nan], dtype=object)
            self.missing_value = len(present.categories)
        self.support = low, self.missing_value

    def quantile(self, u: Array) -> Array:
        values = self.present.quantile((u / (1 - self.share)).clip(MARGIN, 1 - MARGIN))
        return np.where(u > 1 - self.share, self.missing_value, values)

    def cdf_range(self, x: Array) -> tuple[Array, Array]:
        below, through = (end * (1 - self.share) for end in self.present.cdf_range(x))
        missing = x >= self.missing_value
        return np.where(missing, 1 - self.share, below), np.where(missing, 1, through)

    def atoms(self) -> tuple[Array, Array] | None:
        return self.quadrature() if self.present.atoms() else None

    def quadrature(self) -> tuple[Array, Array]:
        nodes, weights = self.present.quadrature()
        return np.r_[nodes, self.missing_value], np.r_[weights * (1 - self.share), self.share]

    def impossible(self, x: Array) -> Array:
        return self.present.impossible(x) & (x != self.missing_value)


@dataclass(frozen=True)
class Categorical(Stored):
    """An input that takes one of a few unordered values.

    Parameters
    ----------
    categories : sequence
        Distinct labels: text, numbers or booleans. A correlation refers to this order.
    probabilities : sequence of float, optional
        One for each category, above 0 and summing to 1. Equal by default.

    Examples
    --------
    >>> from sensest import Categorical, Nataf
    >>> soil = Categorical(["clay", "sand"], [0.25, 0.75])
    >>> int((Nataf([soil]).sample(64, random_state=0) == "clay").sum())
    16
    """

    categories: Any
    probabilities: Any = None


def _categorical(given: Categorical, what: str) -> Steps:
    labels = [] if isinstance(given.categories, str) else list(given.categories)
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"{what} needs a list of distinct categories; got {given.categories!r}.")
    weights = np.full(len(labels), 1 / len(labels))
    if given.probabilities is not None:
        weights = np.asarray(given.probabilities, dtype=float)
    if weights.shape != (len(labels),) or not (weights > 0).all() or abs(weights.sum() - 1) > 1e-6:
        raise ValueError(
            f"{what} needs one probability above 0 for each of {first_few(labels)}, and they must "
            f"sum to 1; got {given.probabilities!r}."
        )
    categories = np.fromiter(labels, dtype=object)  # A tuple must stay one label.
    if all(map(np.isscalar, labels)) and np.asarray(labels).dtype.kind in "biuf":
        categories = np.array(labels)
    return Steps(np.arange(len(labels), dtype=float), weights, categories)


def as_marginal(given: Any, label: str) -> Marginal:
    """Check what the user gave as one input's distribution."""
    what = f"The distribution of {label!r}"
    if isinstance(given, Marginal):
        return given
    if isinstance(given, Categorical):
        return _categorical(given, what)
    if hasattr(given, "icdf") and not hasattr(given, "ppf"):
        raise TypeError(
            f"{what} is a scipy random variable ({type(given).__name__}). Some of these, such as "
            "scipy.stats.Normal, lose their parameters when cloned or pickled. Use a frozen "
            "distribution, such as scipy.stats.norm(1, 2)."
        )
    if not all(hasattr(given, method) for method in ("ppf", "cdf", "support")):
        raise TypeError(
            f"{what} must be a frozen scipy distribution of one variable, such as "
            f"scipy.stats.uniform(low, high - low), or a Categorical; got {given!r}."
        )
    try:
        with np.errstate(all="ignore"):
            median = np.asarray(given.ppf(0.5))
    except TypeError as error:
        raise TypeError(f"{what} lacks its parameters. Call it with them.") from error
    if median.shape or not np.isfinite(median):
        raise ValueError(
            f"{what} has invalid parameters. Each must be a single finite number, and a scale "
            "must be above 0. For a fixed input use Categorical([value])."
        )
    return ScipyMarginal(given)
