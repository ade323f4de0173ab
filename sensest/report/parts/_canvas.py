"""Draw small pictures as inline SVG, which need no library, script or font of their own."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from ...core import Array, printable, text_width
from ...inspection import round_ticks

# Layout, in pixels: the picture, its margins at the right, top and bottom, and a narrow letter.
WIDTH, HEIGHT, RIGHT, TOP, BOTTOM, LETTER = 320, 190, 30, 8, 26, 6.8
# Layout: the labels below the axis.
_MOST_LABELS = 8


def as_html(text: Any) -> str:
    return escape(printable(text))


def label(text: str, x: float, y: float, room: float, anchor: str) -> str:
    """A name, cut to so many pixels, and whole under the pointer."""
    shown = whole = printable(text)
    while len(shown) > 2 and text_width(shown) * LETTER > room:
        shown = shown[: min(len(shown) - 2, 60)] + "…"
    title = f"<title>{escape(whole)}</title>" * (shown != whole)
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{title}{escape(shown)}</text>'


def _range(ends: Sequence[float]) -> tuple[float, float]:
    low, high = map(float, ends)
    return (
        (low, high) if high > low else (low - max(0.5, abs(low) / 2), low + max(0.5, abs(low) / 2))
    )


class Canvas:
    """The left margin is as wide as the labels of the y axis, unless it is given."""

    def __init__(
        self, x_range: Sequence[float], y_range: Sequence[float], left: float | None = None
    ) -> None:
        self._x, self._y = _range(x_range), _range(y_range)
        self._ticks = round_ticks(*self._y, 4)
        self.left = left or 8 + LETTER * max(4, *map(len, ["", *self._ticks[1]]))
        self.parts: list[str] = []

    def x(self, values: Array | float) -> Any:
        return np.interp(values, self._x, [self.left + 8, WIDTH - RIGHT])

    def y(self, values: Array | float) -> Any:
        return np.interp(values, self._y, [HEIGHT - BOTTOM - 4, TOP])

    def path(self, kind: str, x: Array, y: Array) -> None:
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(self.x(x), self.y(y), strict=True))
        self.parts.append(f'<polyline class="{kind}" points="{points}"/>')

    def band(self, x: Array, low: Array, high: Array, kind: str = "") -> None:
        self.path(f"band {kind}".strip(), np.r_[x, x[::-1]], np.r_[low, high[::-1]])

    def box(self, kind: str, x: Sequence[float], y: Sequence[float]) -> None:
        (left, right), (bottom, top) = self.x(np.array(x)), self.y(np.array(y))
        outline = f"M{left:.1f},{bottom:.1f}V{top:.1f}H{right:.1f}V{bottom:.1f}z"
        self.parts.append(f'<path class="{kind}" d="{outline}"/>')

    def dot(self, x: float, y: float) -> None:
        self.parts.append(f'<circle cx="{self.x(x):.1f}" cy="{self.y(y):.1f}" r="3.5"/>')

    def y_axis(self, ticks: tuple[Array, list[str]] | None = None) -> None:
        for value, text in zip(*(ticks or self._ticks), strict=True):
            place = self.y(value)
            self.parts += [
                f'<path class="grid" d="M{self.left:.0f},{place:.1f}H{WIDTH - RIGHT + 8}"/>',
                label(text, self.left - 4, place + 4, WIDTH, "end"),
            ]

    def x_axis(self, ticks: Array, labels: Sequence[str], *, whole: bool = False) -> None:
        """Labels that do not fit are cut, or with `whole` some of them are left out."""
        places, step = self.x(ticks), max(1, -(-len(labels) // _MOST_LABELS))

        def room() -> float:
            return min(np.diff(places[::step]), default=WIDTH / 2) - 4

        while whole and len(places[::step]) > 2 and max(map(len, labels)) * LETTER > room():
            step += 1
        for place, text in zip(places[::step], labels[::step], strict=True):
            space = WIDTH if whole else room()
            half = min(text_width(text) * LETTER, space) / 2
            middle = min(max(place, half), WIDTH - half)
            self.parts.append(label(text, middle, HEIGHT - 8, space, "middle"))

    def figure(self, caption: str, description: str = "", legend: Sequence[str] = ()) -> str:
        """The legend names the colours c0, c1 and so on."""
        keys = "".join(
            f' <span class="key"><i class="c{j}"></i><bdi>{as_html(name)}</bdi></span>'
            for j, name in enumerate(legend)
        )
        return (
            f'<figure><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
            f'aria-label="{as_html(description or caption)}">{"".join(self.parts)}</svg>'
            f"<figcaption>{as_html(caption)}{keys}</figcaption></figure>"
        )
