"""Find the rows whose values prove them to be totals or statistics of the runs."""

import re
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from ...core import Array
from ._sheet import Sheet

_LABEL = re.compile(
    r"(grand |sub-?)?totals?|sum(me|a)?|gesamt|means?|average|avg|mittelwert|moyenne|median|"
    r"min(imum)?|max(imum)?|count|st(an)?d(ard)?\.? ?(dev(iation)?)?|stdev|sd|variance|(25|50|75)%",
    re.IGNORECASE,
)
# How unlikely it must be that a run matches a statistic as well, without a label and with one.
_CHANCE, _CHANCE_IF_LABELLED = 1e-4, 0.1
# The last rows that are tried without a label, and those that are if a blank line precedes them.
_LAST_ROWS, _LAST_ROWS_APART = 3, 20


def _last_digit(value: float) -> float:
    """The unit of a number's last significant digit."""
    return 10.0 ** int(Decimal(repr(float(value))).normalize().as_tuple().exponent)


def _statistics(runs: Array, kind: str) -> Iterator[tuple[float, float]]:
    """Statistics of some kind, and by how much each magnifies the rounding of the runs."""
    yield runs.sum(), np.sqrt(len(runs))
    if kind != "sums":
        yield from ((value, 1) for value in (runs.mean(), runs.std(), runs.std(ddof=1)))
    if kind == "any":
        quantiles = np.quantile(runs, [0, 0.25, 0.5, 0.75, 1])
        yield from ((value, 1) for value in (*quantiles, runs.var(), runs.var(ddof=1)))
        yield len(runs), 0


def _chance(columns: list[Array], row: int, is_run: Array, kind: str) -> float:
    """The chance that a run is as near to statistics of the others, or 1 if the row is not."""
    chance = 1.0
    for values in columns:
        value, runs = values[row], values[is_run & np.isfinite(values)]
        if not np.isfinite(value) or len(runs) < 2 or value == runs[-1] + 1 == runs[0] + len(runs):
            continue  # A counter may go on counting.
        rounding = min(map(_last_digit, runs[:20]))
        own = (_last_digit(value) if value else rounding) / 2 + 1e-6 * abs(value)
        for statistic, gain in _statistics(runs, kind):
            window = own + rounding * gain
            if abs(value - statistic) <= window:
                break
        else:
            return 1.0
        if chance >= _CHANCE:
            scale = max(np.ptp(runs), abs(value - runs.mean()), 2 * window)
            chance *= max(2 * window / scale, np.mean(abs(runs - value) <= window))
    return chance


def _labelled_rows(sheet: Sheet) -> tuple[dict[int, str], set[int]]:
    """The rows with a label such as Total, and those where it stands in place of a run's number."""
    labels: dict[int, str] = {}
    unnumbered = set()
    for name, cells in sheet.columns.items():
        if not any(_LABEL.fullmatch(word.strip(" :.")) for word in cells.words):
            continue
        words, codes = sheet.coded(name)
        is_label = np.array([bool(_LABEL.fullmatch(word.strip(" :."))) for word in words])[codes]
        rows = np.flatnonzero(is_label).tolist()
        labels |= {row: words[codes[row]] for row in rows}
        steps = np.diff(sheet.numbers(name)[0][~is_label]) if cells.is_numeric else np.zeros(0)
        if len(steps) > 1 and (steps == 1).all():
            unnumbered.update(rows)
    return labels, unnumbered


def summary_rows(sheet: Sheet) -> Array:
    """A mask of the rows that are no runs. Refuses a row that may be either."""
    columns = [sheet.numbers(name)[0] for name, cells in sheet.columns.items() if cells.is_numeric]
    columns = [values for values in columns if values.dtype.kind != "b"]
    labels, unnumbered = _labelled_rows(sheet)
    n_rows, places = sheet.n_rows, np.arange(sheet.n_rows)
    is_run, is_unlabelled = np.ones((2, n_rows), dtype=bool)
    is_unlabelled[list(labels)] = False
    levels: set[str] = set()
    part = 0  # Subtotals cover the runs from this row on.
    for row in sorted({*labels, *places[-_LAST_ROWS_APART:].tolist()}):
        follows = row > 0 and not is_run[row - 1]
        is_apart = row > 0 and sheet.lines[row] > sheet.lines[row - 1] + 1
        if row in labels and labels[row] not in levels:
            above = is_run & (places < row)
            references = (above, above & (places >= part), is_unlabelled)
            chances = (_chance(columns, row, runs, "any") for runs in references)
            is_run[row] = not (row in unnumbered or any(c < _CHANCE_IF_LABELLED for c in chances))
            if is_run[row]:
                levels.add(labels[row])
                if list(labels.values()).count(labels[row]) == 1:
                    _check_not_a_total(sheet, columns, row, labels[row], is_unlabelled)
            elif row + 1 not in labels:
                part = row + 1
        elif row not in labels and (follows or is_apart or row >= n_rows - _LAST_ROWS):
            above = is_run & (places < row)
            is_run[row] = _chance(columns, row, above, "any" if follows else "moments") >= _CHANCE
            is_marked = follows or is_apart or any(np.isnan(values[row]) for values in columns)
            if not (is_run[row] or is_marked or _chance(columns, row, above, "sums") < _CHANCE):
                raise _doubt(sheet, row, "holds the means or deviations of the lines above")
    is_run[[row for row, label in labels.items() if label in levels]] = True
    if is_run[-1] and not is_run[max(1, n_rows - _LAST_ROWS) :].all():
        raise _doubt(sheet, n_rows - 1, "stands below totals or statistics, and is none of them")
    return ~is_run


def _check_not_a_total(
    sheet: Sheet, columns: list[Array], row: int, label: str, is_run: Array
) -> None:
    """A total that no longer adds up would be a huge outlier."""
    filled = [values for values in columns if np.isfinite(values[row]) and is_run.any()]
    n_beyond = sum(not (values[is_run] >= values[row]).any() for values in filled)
    if re.search("total|sum|gesamt", label.lower()) and 2 * n_beyond > len(filled):
        raise _doubt(sheet, row, f"is labelled {label!r}, and is not the sum of the runs")


def _doubt(sheet: Sheet, row: int, problem: str) -> ValueError:
    return ValueError(
        f"Line {sheet.lines[row]} of {sheet.path} {problem}. Remove it if it is no run. If it is "
        "one, move it up among the others, with no label such as Total."
    )
