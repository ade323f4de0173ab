"""Models with floors, kinks and verdicts, on uniform inputs unless they build on another model."""

import zlib

import numpy as np


def _floored(level):
    return lambda X: np.maximum(2 * X[:, 0] + 2 * X[:, 1] * X[:, 2] + 0.5 * X[:, 3] - level, 0)


def _discharge(X):
    """A year of daily flow from a bucket of soil, with a quick and a slow reservoir behind it."""
    rng = np.random.default_rng(0)
    rain = rng.exponential(9, 365) * (rng.random(365) < 0.35)
    demand = 2.2 - 1.8 * np.cos(2 * np.pi * np.arange(365) / 365)
    capacity, shape, split = 20 + 380 * X[:, 0], 0.1 + 1.9 * X[:, 1], X[:, 2]
    slow_rate, quick_rate = 0.1 * X[:, 3], 0.1 + 0.9 * X[:, 4]
    soil, slow, quick = capacity / 2, np.zeros(len(X)), np.zeros(len(X))
    for wet, dry in zip(rain, demand, strict=True):
        runoff = wet * np.minimum(soil / capacity, 1) ** shape
        soil = np.maximum(soil + wet - runoff - dry * soil / capacity, 0)
        slow, quick = slow + (1 - split) * runoff, quick + split * runoff
        yield slow_rate * slow + quick_rate * quick
        slow, quick = (1 - slow_rate) * slow, (1 - quick_rate) * quick


def _fits_the_gauge(X):
    """Whether the Nash-Sutcliffe efficiency is above 0.6, against the flow of one setting."""
    gauge = np.ravel(list(_discharge(np.array([[0.45, 0.5, 0.55, 0.3, 0.4]]))))
    squares = sum((flow - seen) ** 2 for flow, seen in zip(_discharge(X), gauge, strict=True))
    return 1.0 * (squares < 0.4 * len(gauge) * gauge.var())


def _peak(X):
    return np.exp(-8 * np.sum((X[:, :3] - [0.3, 0.6, 0.7]) ** 2, axis=1))


def _normal_noise(X):
    """Seeded by the rows, so that a study can be repeated."""
    return np.random.default_rng(zlib.crc32(X.tobytes())).normal(size=len(X))


def _noisy_friedman(X):
    smooth = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2
    return smooth + X[:, 3:5] @ [10, 5] + _normal_noise(X)


#: By name, the function and its number of inputs.
ROUGH = {
    "mostly zeros": (_floored(2.55), 5),
    "floor": (_floored(1.8), 5),
    "kink": (lambda X: np.minimum(2 * X[:, 0] + X[:, 1], 3 * X[:, 2] * X[:, 3] + 0.8), 5),
    "peak": (_peak, 5),
    "rainfall-runoff": (_fits_the_gauge, 5),
    "noisy Friedman": (_noisy_friedman, 8),
    "uneven noise": (lambda X: 2 * X[:, 0] + (0.1 + 1.2 * X[:, 1]) * _normal_noise(X), 4),
}
#: No constant was chosen on these. Each is another model, cut at one or two of its quantiles.
CUT = {
    "Borehole floor": ("Borehole", 0.6, 1.0),
    "Piston ceiling": ("Piston", 0.0, 0.5),
    "Friedman band": ("Friedman10D", 0.3, 0.7),
    "Flood overtopped": ("Flood", 0.8, 1.0),
    "Ishigami floor": ("Ishigami", 0.5, 1.0),
}
#: The same for whether another model passes one of its quantiles.
VERDICTS = {
    "WingWeight verdict": ("WingWeight", 0.7),
    "Ishigami verdict": ("Ishigami", 0.6),
    "Piston verdict": ("Piston", 0.85),
}
