"""A report's pictures, as inline SVG that needs no library, script or font of its own."""

from collections.abc import Collection, Sequence
from html import escape
from typing import Any

import numpy as np

from ..core import Array, printable, text_width
from ..inspection import VOID, EffectCurve, FixingCurve, round_ticks
from ._sections import NEGLIGIBLE, Section
from ._words import as_html, joined, percent

# In pixels: the picture, its margins at the right, top and bottom, and a narrow letter.
WIDTH, HEIGHT, RIGHT, TOP, BOTTOM, LETTER = 320, 190, 30, 8, 26, 6.8
# So many labelled bars fit into a picture, and so many bins into a histogram.
_MOST_BARS, _BINS = 8, 30


def _label(text: str, x: float, y: float, room: float, anchor: str) -> str:
    """A name, cut to so many pixels, and whole under the pointer."""
    shown = whole = printable(text)
    while len(shown) > 2 and text_width(shown) * LETTER > room:
        shown = shown[: min(len(shown) - 2, 60)] + "…"
    title = "" if shown == whole else f"<title>{escape(whole)}</title>"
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

    def bar(self, colour: int, y: float, thickness: float, share: Array) -> None:
        """`share` holds an estimate and the ends of its interval."""
        self.box(f"fill c{colour}", [0, share[0]], [y - thickness / 2, y + thickness / 2])
        self.path("whisker", share[1:], np.array([y, y]))

    def dot(self, x: float, y: float) -> None:
        self.parts.append(f'<circle cx="{self.x(x):.1f}" cy="{self.y(y):.1f}" r="3.5"/>')

    def y_axis(self, ticks: tuple[Array, list[str]] | None = None) -> None:
        for value, text in zip(*(ticks or self._ticks), strict=True):
            place = self.y(value)
            self.parts += [
                f'<path class="grid" d="M{self.left:.0f},{place:.1f}H{WIDTH - RIGHT + 8}"/>',
                _label(text, self.left - 4, place + 4, WIDTH, "end"),
            ]

    def x_axis(self, ticks: Array, labels: Sequence[str], *, whole: bool = False) -> None:
        """Labels that do not fit are cut, or with `whole` some of them are left out."""
        places, step = self.x(ticks), max(1, -(-len(labels) // _MOST_BARS))

        def room() -> float:
            return min(np.diff(places[::step]), default=WIDTH / 2) - 4

        while whole and len(places[::step]) > 2 and (max(map(len, labels)) + 1) * LETTER > room():
            step += 1
        for place, text in zip(places[::step], labels[::step], strict=True):
            space = WIDTH if whole else room()
            half = min(text_width(text) * LETTER, space) / 2
            middle = min(max(place, half), WIDTH - half)
            self.parts.append(_label(text, middle, HEIGHT - 8, space, "middle"))

    def figure(
        self, caption: str, description: str = "", legend: Sequence[str] = (), style: str = ""
    ) -> str:
        """The legend names the colours c0, c1 and so on."""
        keys = "".join(
            f' <span class="key"><i class="c{j}"></i><bdi>{as_html(name)}</bdi></span>'
            for j, name in enumerate(legend)
        )
        return (
            f'<figure class="{style}"><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
            f'aria-label="{as_html(description or caption)}">{"".join(self.parts)}</svg>'
            f"<figcaption>{as_html(caption)}{keys}</figcaption></figure>"
        )


def _percents(high: float) -> tuple[Array, list[str]]:
    ticks, labels = round_ticks(0, 100 * high, 4)
    return ticks / 100, [f"{text}%" for text in labels]


def _stretches(curve: EffectCurve, x: Array) -> list[Array]:
    """The points that a line joins. None lies in, or reaches across, a wide range with no rows."""
    numbers, places = np.arange(len(curve.grid)), curve.places()
    if curve.is_categorical or len(numbers) - curve.has_gap < 2:
        return list(numbers[:, None])
    own = numbers[: len(numbers) - curve.has_gap]
    values = curve.places(x)
    values = np.unique(values[values < places[-1]] if curve.has_gap else values)
    is_void = np.diff(values) > VOID * np.ptp(places[own])
    # Odd places are in a void, and even ones between two.
    zones = np.sum(places[own, None] > values[:-1][is_void], axis=1)
    zones += np.sum(places[own, None] >= values[1:][is_void], axis=1)
    stretches = [own[zones == zone] for zone in np.unique(zones) if zone % 2 == 0]
    return [*stretches, *numbers[len(own) :, None]]


def effect_curve(
    curve: EffectCurve,
    x: Array,
    on_one_scale: Sequence[EffectCurve],
    caption: str,
    description: str,
) -> str:
    """A line with its band over each stretch of the input's values `x`, or a dot for one point."""
    ends = np.concatenate([end for other in on_one_scale for end in other.of_output(0)])
    places, (mean, low, high) = curve.places(), curve.of_output(0)
    margin = 0.4 if curve.is_categorical else 0
    canvas = Canvas([places.min() - margin, places.max() + margin], [ends.min(), ends.max()])
    canvas.y_axis()
    canvas.x_axis(*curve.ticks(4), whole=not (curve.is_categorical or curve.has_gap))
    for own in _stretches(curve, x):
        if len(own) > 1:
            canvas.band(places[own], low[own], high[own])
            canvas.path("line", places[own], mean[own])
        else:
            canvas.path("line", places[own].repeat(2), np.r_[low[own], high[own]])
            canvas.dot(places[own[0]], mean[own[0]])
    return canvas.figure(caption, description)


def distribution(name: str, y: Array, weights: Array, classes: Array | None) -> str:
    """A histogram, or a bar for each of a few values."""
    y, weights = y[np.isfinite(y)], weights[np.isfinite(y)] / weights[~np.isnan(y)].sum()
    values, codes = np.unique(y, return_inverse=True)
    caption = f"Distribution of {name}"
    if classes is not None or len(values) <= _MOST_BARS:
        shares = np.bincount(codes, weights)
        shown = np.sort(np.argsort(-shares, kind="stable")[:_MOST_BARS])
        names = [f"{v:.6g}" if classes is None else str(classes[int(v)]) for v in values[shown]]
        shares, edges = shares[shown], np.arange(len(shown) + 1) - 0.5
        ticks = edges[1:] - 0.5, names
        if len(shown) < len(values):
            caption += ": its commonest classes"
    else:
        low, high = np.quantile(y, [0.025, 0.975], weights=weights, method="inverted_cdf")
        # The tails are cut off if they would take most of the room.
        if not 0 < 3 * (high - low) < np.ptp(y):
            low, high = values[0], values[-1]
        is_whole = high - low < 2 * _BINS and not (y % 1).any()
        n_bins = min(_BINS, 1 + int(np.sqrt(len(y))))
        edges = np.arange(low - 0.5, high + 1) if is_whole else np.linspace(low, high, n_bins + 1)
        shares, ticks = np.histogram(y, edges, weights=weights)[0], round_ticks(low, high, 4)
        left_out = 1 - shares.sum()
        if left_out > 1e-9:
            caption += f", less {percent(left_out)} in its tails"
    canvas = Canvas(edges[[0, -1]].tolist(), [0, shares.max()], left=44)
    canvas.y_axis(_percents(shares.max()))
    canvas.x_axis(*ticks, whole=classes is None)
    gaps = np.diff(edges) / 20
    for start, stop, share in zip(edges[:-1] + gaps, edges[1:] - gaps, shares, strict=True):
        canvas.box("fill c0", [start, stop], [0, share])
    return canvas.figure(caption)


def _bars(names: Sequence[str], most: float) -> Canvas:
    """A row for each name, at the heights 0, -1 and so on, along an axis of shares."""
    room = min(LETTER * max(map(text_width, names)) + 8, 120)
    most = float(np.clip(most, 0.01, 1))
    # Each bar's value needs room to its right.
    canvas = Canvas([0, 1.1 * most], [-max(len(names), 3) + 0.5, 0.5], left=room + 4)
    ticks, labels = _percents(most)
    canvas.x_axis(ticks, labels, whole=True)
    for tick in ticks:
        canvas.path("grid", np.array([tick, tick]), np.array([0.5, -max(len(names), 3) + 0.5]))
    for row, name in enumerate(names):
        canvas.parts.append(_label(name, room + 6, canvas.y(-row) + 4, room, "end"))
    return canvas


def shapley_shares(caption: str, names: Array, shapley: Array, unexplained: float | None) -> str:
    """The shares as parts of the whole variance. `shapley` has estimates and ends as rows."""
    factors = np.unique(names, return_index=True)[1]  # A feature group is drawn once.
    order = factors[np.argsort(-shapley[0, factors], kind="stable")]
    parts = shapley.clip(0, 1) * (1 - (unexplained or 0))
    count = np.clip(np.sum(shapley[0, factors] >= NEGLIGIBLE), 1, _MOST_BARS)
    shown, rest = np.split(order, [count if count + 1 < len(order) else len(order)])
    rows = [(names[j], 0, parts[:, j]) for j in shown]
    if len(rest):
        rows.append((f"{len(rest)} others", 0, np.full(3, parts[0, rest].sum())))
    if unexplained is not None:
        rows.append(("unexplained", 4, np.full(3, unexplained)))
    canvas = _bars([name for name, _, _ in rows], max(share.max() for _, _, share in rows))
    for row, (_, colour, share) in enumerate(rows):
        canvas.bar(colour, -row, 0.6, share)
        x, y = canvas.x(share.max()) + 4, canvas.y(-row) + 4
        text = "<0.1%" if 0 < share[0] < 0.001 else percent(round(share[0], 3))
        canvas.parts.append(_label(text, x, y, WIDTH, "start"))
    description = ", ".join(f"{name} {percent(share[0])}" for name, _, share in rows)
    return canvas.figure(caption, description, style="opening")


def first_and_total(output: str, names: Array, first: Array, total: Array) -> str:
    """Each of `first` and `total` has the estimates, and the ends of their intervals, as rows."""
    factors = np.unique(names, return_index=True)[1]
    sizes = np.maximum(first[0], total[0])[factors]
    shown = factors[np.lexsort((factors, -sizes))][:_MOST_BARS]
    canvas = _bars(list(names[shown]), max(first[:, shown].max(), total[:, shown].max()))
    for row, j in enumerate(shown):
        canvas.bar(0, 0.19 - row, 0.34, first[:, j])
        canvas.bar(1, -0.19 - row, 0.34, total[:, j])
    caption = f"Shares of the variance of {output}:"
    return canvas.figure(caption, "First-order and total indices", ["alone", "in total"], "opening")


def fixing_curve(curve: FixingCurve, constant: Collection[str]) -> str:
    """On a logarithmic scale, since the errors near the tolerance matter most.

    Constant inputs are left out: they would seem to cost nothing, but their effect is unknown.
    """
    shown = np.array([name not in constant for name in curve.features])
    counts, least = np.arange(1, shown.sum() + 1), NEGLIGIBLE / 100
    error, high = (np.log10(values[shown].clip(least, 1)) for values in (curve.error, curve.high))
    canvas = Canvas([0.5, len(counts) + 0.5], [np.log10(least), 0], left=52)
    levels = np.arange(np.log10(least).round(), 1)
    labels = [f"{100 * 10**level:g}%" for level in levels]
    canvas.y_axis((levels, [f"≤{labels[0]}", *labels[1:]]))
    ticks = np.array([t for t in round_ticks(1, len(counts), 5)[0] if t % 1 == 0])
    canvas.x_axis(ticks, [f"{tick:.0f}" for tick in ticks], whole=True)
    canvas.path("limit", counts[[0, -1]] + [-0.5, 0.5], np.log10([NEGLIGIBLE] * 2))
    canvas.band(counts, error, high)
    canvas.path("line", counts, error)
    if len(counts) <= 15:
        for count, value in zip(counts, error, strict=True):
            canvas.dot(float(count), value)
    order = joined(list(curve.features[shown]), _MOST_BARS, "…")
    return canvas.figure(f"Variance lost against the number of inputs fixed, in the order {order}")


def _lines(x: Array, lines: Array) -> Canvas:
    """`lines` has shape (3, n_lines, n_points): values, and the ends of their bands."""
    lines = np.where(np.isfinite(lines), lines, lines[0])
    highest = min(lines.max(), 2 * lines[0].max()) if lines[0].max() > 0 else 1
    canvas = Canvas(x[[0, -1]].tolist(), [0, highest])
    canvas.y_axis()
    for colour, (values, low, high) in enumerate(lines.swapaxes(0, 1)):
        canvas.band(x, low, high, f"c{colour}")
        canvas.path(f"line c{colour}", x, values)
    return canvas


def convergence(what: str, sizes: Array, names: Array, lines: Array) -> str:
    canvas = _lines(np.log(sizes), lines)
    canvas.x_axis(np.log(sizes), [f"{size:,}" for size in sizes], whole=True)
    return canvas.figure(f"{what}:", legend=list(names))


def over_outputs(label: str, sections: Sequence[Section], inputs: Array) -> str:
    """One measure of some inputs, along up to 300 of the outputs."""
    own = [section for section in sections if label in section.summaries]
    shown = np.linspace(0, len(own) - 1, min(len(own), 300)).round().astype(int)
    ends = ("importance", "low", "high")
    lines = np.array([[own[j].summaries[label][end][inputs] for end in ends] for j in shown])
    canvas = _lines(shown, np.moveaxis(lines, 0, -1))
    ticks = np.linspace(0, len(own) - 1, 4).round().astype(int)
    canvas.x_axis(ticks, [own[j].output for j in ticks])
    return canvas.figure(f"{label} over the outputs:", legend=list(own[0].features[inputs]))
