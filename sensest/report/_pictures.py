"""Small pictures as inline SVG, which need no library, script or font of their own."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from ..core import Array
from ..inspection import EffectCurve, round_ticks

# Layout, in pixels: the picture, and its margins at the left, right, top and bottom.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 320, 190, 48, 36, 8, 26
# Layout: the characters that fit below the axis.
_CHARACTERS = 42


class _Canvas:
    def __init__(self, x_range: Sequence[float], y_range: Sequence[float]) -> None:
        self._x, self._y = (
            (low, high) if high > low else (low - 0.5, low + 0.5)
            for low, high in (x_range, y_range)
        )
        self.parts: list[str] = []

    def x(self, values: Array | float) -> Any:
        return np.interp(values, self._x, [_LEFT + 8, _WIDTH - _RIGHT])

    def y(self, values: Array | float) -> Any:
        return np.interp(values, self._y, [_HEIGHT - _BOTTOM - 4, _TOP])

    def path(self, kind: str, x: Array, y: Array) -> None:
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(self.x(x), self.y(y), strict=True))
        self.parts.append(f'<polyline class="{kind}" points="{points}"/>')

    def dot(self, x: float, y: float) -> None:
        self.parts.append(f'<circle cx="{self.x(x):.1f}" cy="{self.y(y):.1f}" r="3.5"/>')

    def axes(self, ticks: Array, labels: Sequence[str]) -> None:
        for value, text in zip(*round_ticks(*self._y, 4), strict=True):
            place = self.y(value)
            self.parts.append(
                f'<path class="grid" d="M{_LEFT},{place:.1f}H{_WIDTH - _RIGHT + 8}"/>'
                f'<text x="{_LEFT - 4}" y="{place + 4:.1f}" text-anchor="end">{text}</text>'
            )
        step = -(-len(labels) // 8)
        room = max(_CHARACTERS // len(labels[::step]), 4)
        for place, label in zip(self.x(ticks[::step]), labels[::step], strict=True):
            text = label if len(label) <= room else label[: room - 1] + "…"
            self.parts.append(
                f'<text x="{place:.1f}" y="{_HEIGHT - 8}" text-anchor="middle">'
                f"<title>{escape(label)}</title>{escape(text)}</text>"
            )

    def figure(self, caption: str, description: str) -> str:
        return (
            f'<figure><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
            f'aria-label="{escape(description)}">{"".join(self.parts)}</svg>'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )


def effect_pictures(
    curves: Sequence[EffectCurve], output: int, descriptions: Sequence[str]
) -> list[str]:
    """One figure for each curve, all on one scale."""
    ends = np.concatenate([[0], *(end for curve in curves for end in curve.of_output(output))])
    pictures = []
    for curve, description in zip(curves, descriptions, strict=True):
        places, (mean, low, high) = curve.places(), curve.of_output(output)
        margin = 0.4 * curve.is_categorical
        canvas = _Canvas([places.min() - margin, places.max() + margin], [ends.min(), ends.max()])
        canvas.axes(*curve.ticks(3))
        joined = 0 if curve.is_categorical else len(places) - curve.has_gap
        x = places[:joined]
        canvas.path("band", np.r_[x, x[::-1]], np.r_[low[:joined], high[:joined][::-1]])
        canvas.path("line", x, mean[:joined])
        for place in range(joined, len(places)):
            canvas.path("line", places[[place, place]], np.array([low[place], high[place]]))
            canvas.dot(places[place], mean[place])
        pictures.append(canvas.figure(curve.feature, description))
    return pictures
