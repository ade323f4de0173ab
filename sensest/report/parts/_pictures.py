"""The pictures of a report, each as a figure in HTML."""

from collections.abc import Collection, Sequence

import numpy as np

from ...core import Array, text_width
from ...inspection import EffectCurve, FixingCurve, round_ticks
from ._canvas import LETTER, Canvas, label
from ._words import percent

# Layout: the bars of a histogram and of a ranking, and the points of a line.
_BINS, _MOST_BARS, _MOST_POINTS = 30, 8, 300
# Layout: a histogram is cut where its tails would take so many times the room of the rest.
_LONG_TAIL = 3


def _percents(high: float) -> tuple[Array, list[str]]:
    ticks, labels = round_ticks(0, 100 * high, 4)
    return ticks / 100, [f"{text}%" for text in labels]


def effect_pictures(
    curves: Sequence[EffectCurve], output: int, descriptions: Sequence[str], captions: Sequence[str]
) -> list[str]:
    """One figure for each curve, all on one scale."""
    ends = [end for curve in curves for end in curve.of_output(output)]
    pictures = []
    for curve, description, caption in zip(curves, descriptions, captions, strict=True):
        places, (mean, low, high) = curve.places(), curve.of_output(output)
        margin = 0.4 * curve.is_categorical
        canvas = Canvas(
            [places.min() - margin, places.max() + margin],
            [min(map(min, ends)), max(map(max, ends))],
        )
        canvas.y_axis()
        canvas.x_axis(*curve.ticks(3), whole=not (curve.is_categorical or curve.has_gap))
        joined = 0 if curve.is_categorical else len(places) - curve.has_gap
        canvas.band(places[:joined], low[:joined], high[:joined])
        canvas.path("line", places[:joined], mean[:joined])
        for place in range(joined, len(places)):
            canvas.path("line", places[[place, place]], np.array([low[place], high[place]]))
            canvas.dot(places[place], mean[place])
        pictures.append(canvas.figure(caption, description))
    return pictures


def distribution_picture(name: str, y: Array, weights: Array, classes: Array | None) -> str:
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
        caption += ": its commonest classes" * (len(shown) < len(values))
    else:
        low, high = np.quantile(y, [0.025, 0.975], weights=weights, method="inverted_cdf")
        if not 0 < _LONG_TAIL * (high - low) < np.ptp(y):
            low, high = values[0], values[-1]
        is_whole = high - low < 2 * _BINS and not (y % 1).any()
        edges = np.arange(low - 0.5, high + 1) if is_whole else np.linspace(low, high, _BINS + 1)
        shares, ticks = np.histogram(y, edges, weights=weights)[0], round_ticks(low, high, 3)
        if (left_out := 1 - shares.sum()) > 1e-9:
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
    most = float(np.clip(most, 0.01, 1.2))
    canvas = Canvas([0, most], [-max(len(names), 3) + 0.5, 0.5], left=room + 4)
    canvas.x_axis(*_percents(most), whole=True)
    for row, name in enumerate(names):
        canvas.parts.append(label(name, room + 6, canvas.y(-row) + 4, room, "end"))
    return canvas


def shapley_picture(names: Array, shapley: Array, unexplained: float | None) -> str:
    """The shares as parts of the whole variance. `shapley` has estimates and ends as rows."""
    factors = np.unique(names, return_index=True)[1]  # A feature group is drawn once.
    order = factors[np.argsort(-shapley[0, factors], kind="stable")]
    parts = shapley.clip(0, 1) * (1 - (unexplained or 0))
    rows = [(names[j], 0, parts[:, j]) for j in order[:_MOST_BARS]]
    if len(rest := order[_MOST_BARS:]):
        rows.append((f"{len(rest)} others", 0, np.full(3, parts[0, rest].sum())))
    if unexplained is not None:
        rows.append(("unexplained", 4, np.full(3, unexplained)))
    canvas = _bars([name for name, _, _ in rows], max(values.max() for _, _, values in rows))
    for row, (_, colour, values) in enumerate(rows):
        canvas.box(f"fill c{colour}", [0, values[0]], [-row - 0.3, -row + 0.3])
        canvas.path("whisker", values[1:], np.array([-row, -row]))
    description = ", ".join(f"{name} {percent(values[0])}" for name, _, values in rows)
    return canvas.figure("Shapley shares, as parts of the whole variance", description)


def shares_picture(names: Array, first: Array, total: Array) -> str:
    """Each of `first` and `total` has the estimates, and the ends of their intervals, as rows."""
    shown = np.argsort(-np.maximum(first[0], total[0]), kind="stable")[:_MOST_BARS]
    canvas = _bars(list(names[shown]), max(first[::2, shown].max(), total[::2, shown].max()))
    for row, j in enumerate(shown):
        for colour, (shares, shift) in enumerate(((first, 0.19), (total, -0.19))):
            middle = shift - row
            canvas.box(f"fill c{colour}", [0, shares[0, j]], [middle - 0.17, middle + 0.17])
            canvas.path("whisker", shares[1:, j], np.array([middle, middle]))
    return canvas.figure(
        "Shares of the variance:", "First-order and total indices", ["alone", "in total"]
    )


def fixing_picture(curve: FixingCurve, tolerance: float, constant: Collection[str] = ()) -> str:
    """On a logarithmic scale, since the errors near the tolerance matter most.

    Constant inputs are left out: they would seem to cost nothing, but their effect is unknown.
    """
    shown = np.array([name not in constant for name in curve.features])
    counts, least = np.arange(1, shown.sum() + 1), tolerance / 100
    error, high = (np.log10(values[shown].clip(least, 1)) for values in (curve.error, curve.high))
    canvas = Canvas([0.5, len(counts) + 0.5], [np.log10(least), 0], left=52)
    levels = np.arange(np.log10(least).round(), 1)
    canvas.y_axis((levels, ["≤" * bool(v == levels[0]) + f"{100 * 10**v:g}%" for v in levels]))
    ticks = np.array([t for t in round_ticks(1, len(counts), 5)[0] if t % 1 == 0])
    canvas.x_axis(ticks, [f"{tick:.0f}" for tick in ticks], whole=True)
    canvas.path("limit", counts[[0, -1]] + [-0.5, 0.5], np.log10([tolerance] * 2))
    canvas.band(counts, error, high)
    canvas.path("line", counts, error)
    for count, value in zip(counts, error, strict=True) if len(counts) <= 15 else ():
        canvas.dot(float(count), value)
    order = ", ".join(curve.features[shown][:_MOST_BARS]) + ", …" * (len(counts) > _MOST_BARS)
    return canvas.figure(f"Variance lost against the number of inputs fixed, in the order {order}")


def _lines(x: Array, by_line: Array) -> Canvas:
    """`by_line` has shape (n_lines, 3, n_points): values, and the ends of their bands."""
    by_line = np.where(np.isfinite(by_line), by_line, by_line[:, :1])
    highest = min(by_line.max(), 2 * by_line[:, 0].max()) if by_line[:, 0].max() > 0 else 1
    canvas = Canvas(x[[0, -1]].tolist(), [0, highest])
    canvas.y_axis()
    for colour, (values, low, high) in enumerate(by_line):
        canvas.band(x, low, high, f"c{colour}")
        canvas.path(f"line c{colour}", x, values)
    return canvas


def convergence_picture(what: str, sizes: Array, names: Sequence[str], by_line: Array) -> str:
    canvas = _lines(x := np.log(sizes), by_line)
    canvas.x_axis(x, [f"{size:,}" for size in sizes], whole=True)
    return canvas.figure(f"{what}:", legend=names)


def outputs_picture(what: str, outputs: Array, names: Sequence[str], by_line: Array) -> str:
    shown = np.linspace(0, len(outputs) - 1, min(len(outputs), _MOST_POINTS)).round().astype(int)
    canvas = _lines(shown, by_line[..., shown])
    ticks = np.linspace(0, len(outputs) - 1, 4).round().astype(int)
    canvas.x_axis(ticks, list(outputs[ticks]))
    return canvas.figure(f"{what} over the outputs:", legend=names)
