"""Find the rows whose values prove them to be totals or statistics of the runs."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from ..core import Array
from ._sheet import Sheet

Statistics = Sequence[Callable[[Array], Any]]
_DEVIATIONS = (np.std, partial(np.std, ddof=1))
_MOMENTS = (np.sum, np.mean, *_DEVIATIONS)
#: What a word in a label names. A spreadsheet's totals may average or count some columns.
_STATISTICS: dict[str, Statistics] = {
    r"(sub)?totals?|sum(me|a)?|result|gesamt|(gesamt)?ergebnis|(over)?all": (np.sum, np.mean, len),
    r"means?|average|avg|mittelwert|moyenne": (np.mean,),
    r"st(an)?d(ard)?|stdev|sd": _DEVIATIONS,
    r"var(iance)?": (np.var, partial(np.var, ddof=1)),
    r"min(imum)?": (np.min,),
    r"max(imum)?": (np.max,),
    r"median": (np.median,),
    r"count": (len,),
}
_WORDS = re.compile(rf"\b({'|'.join(_STATISTICS)})\b", re.IGNORECASE)
_PERCENTILE = re.compile(r"(\d\d?(?:\.\d+)?)%|[pP](\d\d?)")
# The significance levels at which a match proves a row to be a statistic, without a label and with.
_LEVEL, _LEVEL_IF_LABELLED = 1e-4, 0.02
# The last rows that are tried without a label, and the longest block of statistics.
_LAST_ROWS, _LONGEST_BLOCK = 3, 20
# A column with more words that name statistics holds prose or ids.
_MOST_LABELS = 1000


def _named_statistics(label: str) -> Statistics:
    """The statistics that a label such as "Std. dev.", "oak Total" or "95%" may stand for."""
    percentile, word = _PERCENTILE.fullmatch(label), _WORDS.search(label)
    if percentile:
        return [partial(np.percentile, q=float(percentile[1] or percentile[2]))]
    if word and len(label.split()) <= 3:
        return next(s for words, s in _STATISTICS.items() if re.fullmatch(words, word[0].lower()))
    return []


def _last_digit(value: float) -> float:
    """The unit of a number's last decimal, or 1."""
    return 10.0 ** min(0, int(Decimal(repr(float(value))).normalize().as_tuple().exponent))


def _match_pvalue(
    columns: list[Array], row: int, is_run: Array, statistics: Statistics, *, partly: bool = False
) -> float:
    """The chance that a run is as near to statistics of the others, or 1 if the row is not.

    With `partly`, one column may prove it, whatever the others hold.
    """
    chance, is_whole = 1.0, True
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
                if chance >= _LEVEL:
                    scale = max(np.ptp(runs), abs(value - runs.mean()), 2 * window)
                    chance *= max(2 * window / scale, np.mean(abs(runs - value) <= window))
                break
        else:
            if not partly:
                return 1.0
            is_whole = False
    return chance if is_whole or chance < _LEVEL else 1.0


class _Labels:
    """The words that may mark a sheet's rows as summaries."""

    def __init__(self, sheet: Sheet) -> None:
        #: The rows of each label that names a statistic.
        self.rows: dict[str, Array] = {}
        #: The rows whose word is their own, in a column of numbers or of repeated levels.
        self.has_own_word = np.zeros(sheet.n_rows, dtype=bool)
        #: The rows with such a label in place of a run's number.
        self.is_unnumbered = self.has_own_word.copy()
        for name, cells in sheet.columns.items():
            if len(cells.words) == 1:
                continue
            words, codes = sheet.coded(name)
            is_single = (np.bincount(codes, minlength=len(words)) == 1)[codes] & (codes > 0)
            if 2 * is_single.sum() < sheet.n_rows:
                self.has_own_word |= is_single
            labels = [code for code, word in enumerate(words) if _named_statistics(word)]
            if not 0 < len(labels) <= _MOST_LABELS:
                continue
            self.rows |= {words[code]: np.flatnonzero(codes == code) for code in labels}
            # A run's number may be part of its name, as in "run 7".
            in_words = np.array([float("".join(re.findall("[0-9]", w)) or "nan") for w in words])
            numbers = np.where(codes > 0, in_words[codes], cells.all_numbers())
            is_label = np.isin(codes, labels)
            steps = np.diff(numbers[~is_label & ~np.isnan(numbers)])
            if 2 * len(steps) > sheet.n_rows and (steps == 1).all():
                self.is_unnumbered |= is_label
        self.is_labelled = np.isin(np.arange(sheet.n_rows), np.hstack([[], *self.rows.values()]))


def _labelled_summaries(sheet: Sheet, columns: list[Array], labels: _Labels) -> Array:
    """The rows that hold the statistic that their label names, of all runs or of a batch."""
    places, is_summary = np.arange(sheet.n_rows), labels.is_unnumbered.copy()
    is_other = ~labels.is_labelled
    # Statistics with unknown names may stand among the last rows.
    is_plain = is_other & ~np.logical_and.accumulate((labels.has_own_word | ~is_other)[::-1])[::-1]
    batch = np.cumsum(is_other & ~np.roll(is_other, 1))

    def is_proven(row: int, statistics: Statistics, limit: float) -> bool:
        # A label such as "max" above a row of totals may be that of a run.
        above = (places < row) & ~is_summary
        references = (is_plain, is_other & (batch == batch[row]), above)
        partly = np.sum in statistics
        return any(
            _match_pvalue(columns, row, r, statistics, partly=partly) < limit for r in references
        )

    for label, rows in sorted(labels.rows.items(), key=lambda item: item[1][0]):
        statistics, first = _named_statistics(label), rows[0]
        is_in_a_block = len(rows) == 1 and first > 0 and is_summary[first - 1]
        limit = 1 if is_in_a_block else _LEVEL_IF_LABELLED
        if all(is_summary[row] or is_proven(row, statistics, limit) for row in rows):
            is_summary[rows] = True
        elif len(rows) == 1 and re.search("total|sum|gesamt", label.lower()):
            # A total that no longer adds up would be a huge outlier.
            for values in columns:
                largest = np.fmax.reduce(np.abs(values[is_other]), initial=0)
                if abs(values[first]) > 2 * largest > 0:
                    raise _unclear_row(
                        sheet, first, f"is labelled {label!r}, and is not the runs' sum"
                    )
    return is_summary


def summary_rows(sheet: Sheet) -> Array:
    """A mask of the rows that are no runs. Refuses a row that may be either."""
    columns = [sheet.numbers(name) for name, cells in sheet.columns.items() if cells.is_numeric]
    columns = [values for values in columns if values.dtype.kind != "b"]
    labels, last = _Labels(sheet), sheet.n_rows - 1
    is_run = ~_labelled_summaries(sheet, columns, labels)
    for row in range(max(1, sheet.n_rows - _LONGEST_BLOCK), sheet.n_rows):
        follows = not is_run[row - 1]
        is_apart = (
            follows or labels.has_own_word[row] or sheet.lines[row] > sheet.lines[row - 1] + 1
        )
        if follows and (labels.has_own_word | ~is_run)[row:].all():
            is_run[row] = False  # The block of statistics goes on under other names.
        elif is_run[row] and (is_apart or row > last - _LAST_ROWS):
            above = is_run.copy()
            above[row:] = False
            is_run[row] = _match_pvalue(columns, row, above, _MOMENTS) >= _LEVEL
            is_marked = is_apart or any(np.isnan(values[row]) for values in columns)
            if not (
                is_run[row] or is_marked or _match_pvalue(columns, row, above, [np.sum]) < _LEVEL
            ):
                raise _unclear_row(sheet, row, "holds the means or deviations of the lines above")
    if is_run[last] and not is_run[max(1, last - _LAST_ROWS) :].all():
        raise _unclear_row(sheet, last, "stands below totals or statistics, and is none of them")
    last_run = last - int(is_run[::-1].argmax())
    if last_run < last and labels.has_own_word[last_run]:
        below = next((label for label, rows in labels.rows.items() if last_run + 1 in rows), None)
        if below is not None and np.sum not in _named_statistics(below):
            raise _unclear_row(sheet, last_run, "has a label of its own, above other statistics")
    return ~is_run


def _unclear_row(sheet: Sheet, row: int, problem: str) -> ValueError:
    return ValueError(
        f"Line {sheet.lines[row]} of {sheet.path} {problem}. Remove it if it is no run. If it is "
        "one, move it up among the others, with no label such as Total."
    )
