"""Learn from a few hundred rows how large each term of a polynomial is likely to be.

A term's coefficient has the prior variance s times the product of w_j(d) over its inputs j and
their degrees d. That is a Gaussian process with the kernel s prod_j (1 + sum_d w_j(d) P_d P_d'), so
the marginal likelihood needs no list of terms. docs/measures/polynomial-chaos.md has the model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ...core import Array
from ._terms import Basis

# In logarithms of variances. From one degree to the next they fall by about the first, give or take
# the second, and each degree scatters about that line by the third.
_DECAY, _DECAY_SPREAD, _SCATTER = -2.0, 2.0, 1.5
# An input's own level is all but free. Its prior only keeps a few dozen rows from being matched by
# chance.
_LEVEL, _LEVEL_SPREAD = -4.0, 6.0
# Limits that keep the kernel matrix invertible in double precision, for a y of variance 1.
_LOG_SCALES, _LOG_LEVELS, _LOG_NOISES = (-12.0, 12.0), (-30.0, 6.0), (-21.0, 1.0)
_JITTER = 1e-13


@dataclass(frozen=True)
class Prior:
    """For a y of variance 1, with one value for each polynomial of a `Basis`.

    Attributes
    ----------
    scale : float
    factors : ndarray
        A term's variance is `scale` times the product of its polynomials' factors.
    additive : ndarray
        The variances of polynomials that stand alone, for the inputs that did not pass screening.
    noise : float
    """

    scale: float
    factors: Array
    additive: Array
    noise: float


class Likelihood:
    """The marginal likelihood of some outputs that share a prior, and the search for its peak.

    The parameters are log s, log noise, the level of the additive part, each input's level and
    decay, and each polynomial's scatter. A level is that of s w_j(1), which the data fix best.
    """

    def __init__(
        self, basis: Basis, polynomials: Array, Y: Array, weights: Array, columns: list[int]
    ) -> None:
        self._n_polynomials, self._Y, self._noises = len(basis), Y, 1 / weights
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
        ordered = np.array([not each.is_categorical for each in basis.inputs])
        self._scatter = _SCATTER * ordered[basis.column_of[np.r_[self._inner, self._outer]]]
        self._k = k = len(sizes)
        self._kernels = np.empty((k, len(Y), len(Y)))
        start = [0.0, -3.0, -np.log(10.0 * max(len(self._outer), 1))]
        self.parameters = np.r_[
            start, np.full(k, -np.log(2 * k + 1)), np.full(k, _DECAY), 0 * self._scatter
        ]
        self._bounds = [_LOG_SCALES, _LOG_NOISES, _LOG_LEVELS, *[_LOG_LEVELS] * k]
        self._bounds += [(-12.0, 0.0)] * k + [(-8.0, 8.0)] * len(self._scatter)
        self.loss = np.inf

    def _split(self, parameters: Array) -> list[Array]:
        return np.split(parameters[3:], [self._k, 2 * self._k])

    def _variances(self, parameters: Array) -> tuple[Array, Array]:
        """Of the inner polynomials' main effects, and of the additive ones."""
        levels, decays, scatter = self._split(parameters)
        inner, outer = np.split(self._scatter * scatter, [len(self._inner)])
        logs = levels[self._owner] + decays[self._owner] * self._steps + inner
        return np.exp(logs), np.exp(parameters[2] + outer)

    def _inverse(self, parameters: Array) -> tuple[Array, Array, float]:
        """The product over the inputs, the inverse of the kernel, and half its log determinant."""
        scale, noise = np.exp(parameters[:2])
        inner, outer = self._variances(parameters)
        scaled, product = self._P.T * (inner / scale), np.ones(self._kernels.shape[1:])
        for kernel, part in zip(self._kernels, self._parts, strict=True):
            np.matmul(scaled[:, part], self._P[part], out=kernel)
            kernel += 1
            product *= kernel
        K = (product - 1) * scale + 1  # the constant's variance is 1, however large s is
        if len(outer):
            K += (self._linear.T * outer) @ self._linear
        K.flat[:: len(K) + 1] += noise * self._noises + _JITTER * (K.diagonal() + 10 * scale)
        root, failed = lapack.dpotrf(K.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        half_log = float(np.log(root.diagonal()).sum())
        lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        inverse = lower + lower.T
        inverse.flat[:: len(K) + 1] /= 2
        return product, inverse, half_log

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """Less the logarithm of the posterior density, and its gradient."""
        try:
            product, inverse, half_log = self._inverse(parameters)
        except np.linalg.LinAlgError:  # too long a step, which the line search then shortens
            return 1e10, np.zeros_like(parameters)
        (scale, noise), (inner, outer) = np.exp(parameters[:2]), self._variances(parameters)
        Y, (levels, decays, scatter) = self._Y, self._split(parameters)
        solved = inverse @ Y
        by_entry = (inverse - solved @ solved.T) / 2
        weighted, by_inner = by_entry * product, np.empty(len(inner))
        for kernel, part in zip(self._kernels, self._parts, strict=True):
            kernel[kernel == 0] = 1e-300
            others = np.divide(weighted, kernel, out=kernel)
            by_inner[part] = np.einsum("dn,dn->d", self._P[part] @ others, self._P[part])
        by_inner *= inner
        by_outer = np.einsum("dn,dn->d", self._linear @ by_entry, self._linear) * outer
        by_scale = scale * np.vdot(by_entry, product - 1) - by_inner.sum()
        high, steep = (levels - _LEVEL) / _LEVEL_SPREAD, (decays - _DECAY) / _DECAY_SPREAD
        gradient = np.r_[
            by_scale,
            noise * by_entry.diagonal() @ self._noises,
            by_outer.sum(),
            np.bincount(self._owner, by_inner) + high / _LEVEL_SPREAD,
            np.bincount(self._owner, by_inner * self._steps) + steep / _DECAY_SPREAD,
            np.r_[by_inner, by_outer] * self._scatter + scatter,
        ]
        penalty = high @ high + steep @ steep + scatter @ scatter
        return half_log + float(np.vdot(Y, solved) + penalty) / 2, gradient

    def improve(self, n_steps: int) -> None:
        options = {"maxiter": n_steps, "maxfun": n_steps + n_steps // 4, "ftol": 1e-6, "maxcor": 20}
        found = minimize(
            self, self.parameters, jac=True, method="L-BFGS-B", bounds=self._bounds, options=options
        )
        self.parameters, self.loss = found.x, float(found.fun)

    def left_out_residuals(self) -> Array:
        """Each row's error if it had not been seen, under the prior as it stands."""
        inverse = self._inverse(self.parameters)[1]
        return inverse @ self._Y / inverse.diagonal()[:, None]

    def prior(self) -> Prior:
        scale, noise = np.exp(self.parameters[:2])
        factors, additive = np.zeros((2, self._n_polynomials))
        factors[self._inner], additive[self._outer] = self._variances(self.parameters)
        return Prior(scale, factors / scale, additive, noise)
