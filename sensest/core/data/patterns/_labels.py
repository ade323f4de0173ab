"""Whole numbers in y that name classes, and are no amounts."""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri

from ...utils import FALSE_ALARMS, Array

# Three labels fit any parabola. More than the second are seldom classes that someone numbered.
_FEWEST_LABELS, _MOST_LABELS = 4, 50
# A column that the labels all but decide is a digit of a sum, such as a in a + 2b.
_DECIDED = 0.9


def small_labels(y: Array) -> Array | None:
    """The labels from 0, if y holds just the numbers from 0 or 1 up to a few."""
    low, high = y.min(), y.max()
    if not (low in (0, 1) and _FEWEST_LABELS <= high - low + 1 <= _MOST_LABELS):
        return None
    labels = (y - low).astype(np.intp)
    return labels if (labels + low == y).all() and np.bincount(labels).all() else None


def zigzagging(labels: Array, chunks: Iterable[Array], n_columns: int) -> Array:
    """Which columns' means change from label to label more than a parabola through them does."""
    counts, found = np.bincount(labels), []
    indicators = (labels == np.arange(len(counts))[:, None]) / np.sqrt(counts)[:, None]
    smooth = np.linalg.qr(np.vander(np.arange(len(counts)), 3) * np.sqrt(counts)[:, None])[0]
    needed = chdtri(len(counts) - 3, 100 * FALSE_ALARMS / n_columns)
    for X in chunks:
        # Cut at the tails, so that no single value passes for its label's mean.
        X = np.nan_to_num(X - np.nan_to_num(X).mean(axis=0))
        X /= np.abs(X).max(axis=0).clip(min=1e-300)
        X = (X / X.std(axis=0).clip(min=1e-300)).clip(-3, 3)
        means = indicators @ (X - X.mean(axis=0))
        between = (means**2).sum(axis=0)
        rough = between - ((smooth.T @ means) ** 2).sum(axis=0)
        found.append((rough > needed) & (2 * rough > between) & (between < _DECIDED * len(X)))
    return np.concatenate(found)
