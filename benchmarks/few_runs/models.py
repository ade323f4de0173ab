"""The models of the few-runs studies, their true indices, and OpenTURNS' estimate of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import stats

import sensest as s

from .rough import CUT, ROUGH, VERDICTS

SUITE = (
    *("Ishigami", "Borehole", "WingWeight", "Piston", "OTLCircuit", "Friedman10D", "Sulfur"),
    *("DampedOscillator", "RobotArm", "g-function", "steps"),
)
#: No constant was chosen on these.
FURTHER = ("Flood", "Dette8D", "DetteCurved", "Portfolio3D", "Welch20D")
_G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])


def _g_function(X):
    return np.prod((np.abs(4 * X - 2) + _G_WEIGHTS) / (1 + _G_WEIGHTS), axis=1)


def _steps(X):
    return 3.0 * (X[:, 0] > 0.3) + 2.0 * (X[:, 1] > 0.6) * (X[:, 2] > 0.4) + X[:, 3]


class _Truncated:
    """A frozen distribution between two limits."""

    def __init__(self, whole, low, high):
        self._whole, self._limits, self._ends = whole, (low, high), whole.cdf([low, high])

    def support(self):
        return self._limits

    def cdf(self, x):
        return ((self._whole.cdf(x) - self._ends[0]) / np.ptp(self._ends)).clip(0, 1)

    def ppf(self, u):
        return self._whole.ppf(self._ends[0] + u * np.ptp(self._ends))


def _scipy_marginal(kind, a, b, c=None, d=None):
    return {
        "uniform": lambda: stats.uniform(a, b - a),
        "normal": lambda: stats.norm(a, b),
        "lognormal": lambda: stats.lognorm(b, scale=np.exp(a)),
        "triangular": lambda: stats.triang((c - a) / (b - a), a, b - a),
        "trunc-normal": lambda: stats.truncnorm((c - a) / b, (d - a) / b, a, b),
        "gumbel": lambda: stats.gumbel_r(a, b),
        "trunc-gumbel": lambda: _Truncated(stats.gumbel_r(a, b), c, d),
    }[kind]()


def _openturns_marginal(kind, a, b, c=None, d=None):
    import openturns as ot

    lower = ot.TruncatedDistribution.LOWER
    return {
        "uniform": lambda: ot.Uniform(a, b),
        "normal": lambda: ot.Normal(a, b),
        "lognormal": lambda: ot.LogNormal(a, b),
        "triangular": lambda: ot.Triangular(a, c, b),
        "trunc-normal": lambda: ot.TruncatedDistribution(ot.Normal(a, b), c, lower),
        "trunc-gumbel": lambda: ot.TruncatedDistribution(ot.Gumbel(b, a), ot.Interval(c, d)),
    }[kind]()


@dataclass(frozen=True)
class Model:
    name: str
    function: Callable
    #: Each input's family and parameters, as UQTestFuns has them.
    inputs: list

    @cached_property
    def marginals(self):
        return [_scipy_marginal(*each) for each in self.inputs]

    def runs(self, n, seed, sampler="lhs"):
        X = s.Nataf(self.marginals).sample(n, sampler, random_state=seed)
        return X, self.function(X)

    def joint_total(self, columns):
        """The true total index of some inputs together."""
        A, B = self._pair(2**14)
        mixed, y = A.copy(), self.function(A)
        mixed[:, columns] = B[:, columns]
        return np.mean((y - self.function(mixed)) ** 2) / 2 / y.var()

    def _pair(self, n):
        return np.hsplit(s.Nataf(2 * self.marginals).sample(n, random_state=0), 2)

    def truth(self, n=2**20):
        """First-order indices and then totals, by scipy's estimator on n Sobol' points."""
        if self.name == "Sulfur":  # a product of powers of lognormals, whose tail no sample holds
            centre = np.array([m.median() for m in self.marginals])
            moved = self.function(centre * np.exp(np.eye(len(centre)) / 10))
            powers = 10 * np.log(moved / self.function(centre[None]))
            own = np.expm1((powers * [sigma for _, _, sigma in self.inputs]) ** 2)
            whole = np.prod(1 + own)
            return np.r_[own, whole * own / (1 + own)] / (whole - 1)
        found = stats.sobol_indices(
            func=lambda X: self.function(X.T)[None], n=n, dists=self.marginals, rng=0
        )
        return np.r_[found.first_order, found.total_order]


@cache
def model(name):
    if name in ("g-function", "steps"):
        function, k = (_steps, 5) if name == "steps" else (_g_function, 8)
        return Model(name, function, [("uniform", 0.0, 1.0)] * k)
    if name in ROUGH:
        function, k = ROUGH[name]
        return Model(name, function, [("uniform", 0.0, 1.0)] * k)
    if name in CUT or name in VERDICTS:
        whole, *levels = (CUT | VERDICTS)[name]
        inner = model(whole)
        ends = np.quantile(inner.runs(4096, 0, "sobol")[1], levels)
        if name in VERDICTS:
            return Model(name, lambda X: 1.0 * (inner.function(X) > ends[0]), inner.inputs)
        ends = np.where(np.isin(levels, (0, 1)), [-np.inf, np.inf], ends)
        return Model(name, lambda X: inner.function(X).clip(*ends), inner.inputs)
    import uqtestfuns

    name_alone, _, size = name.partition(":")  # some take their number of inputs
    function = getattr(uqtestfuns, name_alone)(**({"input_dimension": int(size)} if size else {}))
    inputs = [(m.distribution, *map(float, m.parameters)) for m in function.prob_input.marginals]
    return Model(name, lambda X: function(X), inputs)


def openturns_indices(problem, X, y):
    """LARS on a hyperbolic basis of up to 900 terms, at the degree of least corrected LOO error."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.SetThreadsNumber(1)
    marginals, k = [_openturns_marginal(*each) for each in problem.inputs], X.shape[1]
    enumeration = ot.HyperbolicAnisotropicEnumerateFunction(k, 0.75)
    families = [ot.StandardDistributionPolynomialFactory(m) for m in marginals]
    basis, best, sizes = ot.OrthogonalProductPolynomialFactory(families, enumeration), None, []
    for degree in range(1, 15):
        if (size := enumeration.getBasisSizeFromTotalDegree(degree)) > 900:
            break
        if size in sizes:
            continue
        sizes.append(size)
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        algorithm = ot.FunctionalChaosAlgorithm(
            X,
            y[:, None],
            ot.JointDistribution(marginals),
            ot.FixedStrategy(basis, size),
            ot.LeastSquaresStrategy(selection),
        )
        algorithm.run()
        result = algorithm.getResult()
        error = min(result.getErrorHistory())
        if best is None or error < best[0]:
            best = error, result
    indices = ot.FunctionalChaosSobolIndices(best[1])
    kinds = indices.getSobolIndex, indices.getSobolTotalIndex
    return np.array([kind(j) for kind in kinds for j in range(k)])
