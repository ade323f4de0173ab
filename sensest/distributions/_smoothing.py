"""A learned marginal without the chance lumps of its sample.

The distances between neighbouring values are about exponential, with a mean that follows the slope
of the quantile function. Interpolation keeps each of them, so its density is as rough as that law.
Means and variances do not mind, but a measure of densities takes the lumps for effects.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from ..core import Array
from ._marginals import Interpolated, Marginal, WithMissing

# So many distances at each end stay as they are, since no trend can be trusted in a far tail.
_ENDS = 2
# The highest degree of the trend, and the log likelihood that each further term must gain.
_DEGREE, _PENALTY = 8, 2.0
# A distance is a gap if it exceeds the trend by so much more than the largest of as many would.
_BEYOND_CHANCE = 5.0
# The steps of Fisher's scoring.
_STEPS = 12


def _trend(terms: Array, slopes: Array) -> Array:
    """The means of exponential values, if their logarithm is linear in the terms."""
    inverse = np.linalg.pinv(terms)
    coefficients = inverse @ (np.log(slopes) + np.euler_gamma)
    for _ in range(_STEPS):
        coefficients += inverse @ (slopes * np.exp(-terms @ coefficients) - 1).clip(max=3)
    return np.exp(terms @ coefficients)


def _smooth_slopes(u: Array, slopes: Array) -> Array:
    """The simplest trend that suits the slopes at these quantiles. Ties and gaps keep their own."""
    legendre = legvander(2 * u - 1, _DEGREE)
    # A line suits a uniform or a log-uniform law, and the two logarithms most laws with tails.
    terms = np.column_stack([legendre[:, :2], np.log(u), np.log1p(-u), legendre[:, 2:]])
    is_usual = slopes > 0
    if is_usual.sum() < 2 * terms.shape[1]:
        return slopes
    # The mean of logarithms finds the gaps, since one large value hardly moves it.
    logs = np.linalg.lstsq(terms[is_usual, :4], np.log(slopes[is_usual]), rcond=None)[0]
    usual = np.exp(terms[:, :4] @ logs + np.euler_gamma)
    is_usual &= slopes < usual * (np.log(len(u)) + _BEYOND_CHANCE)
    terms, seen = terms[is_usual], slopes[is_usual]
    trends = {size: _trend(terms[:, :size], seen) for size in range(1, terms.shape[1] + 1)}
    best = min(trends, key=lambda k: np.sum(np.log(trends[k]) + seen / trends[k]) + _PENALTY * k)
    smooth = slopes.copy()
    smooth[is_usual] = trends[best]
    return smooth


def smoothed(marginal: Marginal) -> Marginal:
    """With the same range, ties and gaps. Any marginal but an interpolated one stays as it is."""
    if isinstance(marginal, WithMissing) and isinstance(marginal.present, Interpolated):
        return WithMissing(smoothed(marginal.present), marginal.share)
    if not isinstance(marginal, Interpolated) or len(marginal.values) < 4 * _ENDS:
        return marginal
    u, x = (own[_ENDS:-_ENDS] for own in (marginal.quantiles, marginal.values))
    widths, distances = np.diff(u).clip(min=1e-300), np.diff(x)
    slopes = distances / widths
    smooth = _smooth_slopes(u[:-1] + widths / 2, slopes)
    is_moved = smooth != slopes
    # Each stretch between two ties or gaps keeps its ends, so that those stay in their places.
    stretches = np.cumsum(~is_moved)[is_moved]
    moved = (smooth * widths)[is_moved]
    scales = np.bincount(stretches, distances[is_moved]) / np.bincount(stretches, moved).clip(
        1e-300
    )
    new = distances.copy()
    new[is_moved] = moved * scales[stretches]
    is_inside = np.r_[False, is_moved[:-1] & is_moved[1:], False]
    values = marginal.values.copy()
    values[_ENDS:-_ENDS][is_inside] = (x[0] + np.r_[0, new.cumsum()])[is_inside]
    return Interpolated(marginal.quantiles, np.maximum.accumulate(values))
