"""Numbers as they stand in a sentence."""

import numpy as np


def number(value: float, scale: float | None = None) -> str:
    """Three digits, or more where differences of the size `scale` would not show."""
    if not np.isfinite(value):
        return str(value)
    extra = np.log10(abs(value) / scale) if value and scale and np.isfinite(scale) else 0
    rounded = float(f"{value:.{3 + int(np.clip(extra, 0, 12))}g}") + 0.0
    return f"{rounded:.15g}" if abs(rounded) < 1e7 or extra > 3 else f"{rounded:g}"


def percent(share: float) -> str:
    """A share that is neither none nor all never reads as 0% or 100%."""
    nearest = min(abs(share), abs(1 - share))
    decimals = (
        int(np.clip(np.ceil(-np.log10(nearest)) - 1, 0, 4)) if nearest > 1e-7 and share < 1 else 0
    )
    text = f"{100 * share:.{decimals}f}"
    return f"{text.rstrip('0').rstrip('.') if decimals else text}%"
