"""Find the rows whose values prove them to be totals or statistics of the runs."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...core import Array
from ._sheet import Sheet

Statistics = Sequence[Callable[[Array], Any]]
_DEVIATIONS = (np.std, partial(np.std, ddof=1))
_MOMENTS = (np.sum, np.mean, *_DEVIATIONS)
#: What a label promises. A spreadsheet's row of totals may average or count some columns.
_STATISTICS: dict[str, Statistics] = {
    r"(grand |sub-?)?totals?|sum(me|a)?|gesamt": (np.sum, np.mean, len),
    r"means?|average|avg|mittelwert|moyenne": (np.mean,),
    r"st(an)?d(ard)?\.? ?(dev(iation)?)?|stdev|sd": _DEVIATIONS,
    r"var(iance)?": (np.var, partial(np.var, ddof=1)),
    r"min(imum)?": (np.min,),
    r"max(imum)?": (np.max,),
    r"median|50%": (np.median,),
    r"25%": (partial(np.quantile, q=0.25),),
    r"75%": (partial(np.quantile, q=0.75),),
    r"count": (len,),
}
_LABEL = re.compile("|".join(_STATISTICS), re.IGNORECASE)
# How unlikely it must be that a run matches a statistic as well, without a label and with one.
_CHANCE, _CHANCE_IF_LABELLED = 1e-4, 0.02
# The last rows that are tried without a label, and those that are if a blank line precedes them.
_LAST_ROWS, _LAST_ROWS_APART = 3, 20


def _last_digit(value: float) -> float:
    """The unit of a number's last significant digit."""
    return 10.0 ** min(0, int(Decimal(repr(float(value))).normalize().as_tuple().exponent))


def _chance(columns: list[Array], row: int, is_run: Array, statistics: Statistics) -> float:
    """The chance that a run is as near to statistics of the others, or 1 if the row is not."""
    chance = 1.0
    for values in columns:
        value, runs = values[row], values[is_run & np.isfinite(values)]
        if not np.isfinite(value) or len(runs) < 2 or value == runs[-1] + 1 == runs[0] + len(runs):
            continue  # A counter may go on counting.
        rounding = min(map(_last_digit, runs[:20]))
        own = (_last_digit(value) if value else rounding) / 2 + 1e-5 * abs(value)
        for statistic in statistics:
            # The runs may be shown rounded, and their errors add up in a sum.
            window = own + rounding * (np.sqrt(len(runs)) if statistic is np.sum else 1 / 2)
            if abs(value - statistic(runs)) <= window:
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
        words = [word.strip(" :.").lower() for word in cells.words]
        if not any(map(_LABEL.fullmatch, words)):
            continue
        codes = sheet.coded(name)[1]
        is_label = np.array([bool(_LABEL.fullmatch(word)) for word in words])[codes]
        rows = np.flatnonzero(is_label).tolist()
        labels |= {row: words[codes[row]] for row in rows}
        # A run's number may be part of its name, as in "run 7".
        in_words = np.array([float("".join(re.findall("[0-9]", w)) or "nan") for w in words])
        numbers = np.where(codes > 0, in_words[codes], cells.all_numbers())
        steps = np.diff(numbers[~is_label])
        if len(steps) > 1 and (steps == 1).all():
            unnumbered.update(rows)
    return labels, unnumbered


def summary_rows(sheet: Sheet) -> Array:
    """A mask of the rows that are no runs. Refuses a row that may be either."""
    columns = [sheet.numbers(name)[0] for name, cells in sheet.columns.items() if cells.is_numeric]
    columns = [values for values in columns if values.dtype.kind != "b"]
    labels, unnumbered = _labelled_rows(sheet)
    is_run = ~_labelled_summaries(sheet, columns, labels, unnumbered)
    last = sheet.n_rows - 1
    for row in range(max(1, sheet.n_rows - _LAST_ROWS_APART), sheet.n_rows):
        is_apart = not is_run[row - 1] or sheet.lines[row] > sheet.lines[row - 1] + 1
        if row in labels or not (is_apart or row > last - _LAST_ROWS):
            continue
        above = is_run.copy()
        above[row:] = False
        if _chance(columns, row, above, _MOMENTS) < _CHANCE:
            is_run[row] = False
            is_marked = is_apart or any(np.isnan(values[row]) for values in columns)
            if not is_marked and _chance(columns, row, above, [np.sum]) >= _CHANCE:
                raise _doubt(sheet, row, "holds the means or deviations of the lines above")
    if is_run[last] and not is_run[max(1, last - _LAST_ROWS) :].all():
        raise _doubt(sheet, last, "stands below totals or statistics, and is none of them")
    return ~is_run


def _labelled_summaries(
    sheet: Sheet, columns: list[Array], labels: dict[int, str], unnumbered: set[int]
) -> Array:
    """A mask of the rows that hold what their label promises, for all runs or for a batch."""
    places = np.arange(sheet.n_rows)
    is_summary = np.zeros(sheet.n_rows, dtype=bool)
    is_other = ~np.isin(places, list(labels))
    for label in dict.fromkeys(labels[row] for row in sorted(labels)):
        rows = sorted(row for row, own in labels.items() if own == label)
        statistics = next(s for words, s in _STATISTICS.items() if re.fullmatch(words, label))
        for before, row in pairwise([-1, *rows]):
            batch = is_other & (before < places) & (places < row)
            # Other labels, such as "max" above a row of totals, may be those of runs.
            references = (is_other, batch, (places < row) & ~is_summary)
            chances = (_chance(columns, row, runs, statistics) for runs in references)
            is_in_a_block = len(rows) == 1 and (row - 1 in labels or row + 1 in labels)
            limit = 1 if is_in_a_block else _CHANCE_IF_LABELLED
            if row not in unnumbered and all(chance >= limit for chance in chances):
                break
        else:
            is_summary[rows] = True
            continue
        # A total that no longer adds up would be a huge outlier.
        filled = [values for values in columns if np.isfinite(values[rows[0]]) and is_other.any()]
        n_beyond = sum(not (values[is_other] >= values[rows[0]]).any() for values in filled)
        if len(rows) == 1 and np.sum in statistics and 2 * n_beyond > len(filled):
            raise _doubt(sheet, rows[0], f"is labelled {label}, and is not the sum of the runs")
    return is_summary


def _doubt(sheet: Sheet, row: int, problem: str) -> ValueError:
    return ValueError(
        f"Line {sheet.lines[row]} of {sheet.path} {problem}. Remove it if it is no run. If it is "
        "one, move it up among the others, with no label such as Total."
    )
