"""Find a table among a file's rows: its header, and what stands around its runs."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from ._cells import is_number_or_gap, is_numeric
from ._grid import Row, is_blank, width_of
from ._names import clean_name, count_matches

#: The rows from which the layout is read. A judgement: twice the longest preamble.
HEAD = 600
# Judgements: cells enough to show the columns' kinds, in rows enough to outvote a footer.
_SAMPLED_CELLS, _FEWEST_SAMPLED = 4000, 30
# Judgements: fewer rows of numbers belong to a title, and there are no more rows of units, or of
# statistics below the runs.
_FEWEST_RUNS, _MOST_UNITS, MOST_SUMMARIES = 3, 5, 20
SUMMARY = re.compile(
    r"(grand |sub-?)?totals?|sum(me|a)?|gesamt|means?|average|avg|mittelwert|moyenne|median|"
    r"min(imum)?|max(imum)?|count|st(an)?d(ard)?\.? ?(dev(iation)?)?|stdev|variance",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """`header` is the place of the names among the rows, and `start` that of the first run."""

    header: int | None
    start: int
    #: The columns that hold numbers.
    numeric: list[int]


def sampled(rows: Sequence[Row]) -> list[Sequence[Any]]:
    """Some rows from the second half of the head, which lie below any title."""
    later = [cells for _, cells in rows[min(len(rows), HEAD) // 2 : HEAD]]
    return later[: max(_FEWEST_SAMPLED, _SAMPLED_CELLS // len(later[0]))] if later else []


class _Head:
    def __init__(self, rows: list[Row], expected: Sequence[str]) -> None:
        self.rows, self.expected = [cells for _, cells in rows[:HEAD]], expected
        body = sampled(rows)
        self.in_use = len({j for cells in body for j, c in enumerate(cells) if not is_blank(c)})
        counts = Counter(j for cells in body for j, cell in enumerate(cells) if is_numeric(cell))
        self.numeric = [j for j, count in counts.items() if count > len(body) / 2]
        self.length = Counter(map(len, body)).most_common(1)[0][0]

    def is_run(self, cells: Sequence[Any]) -> bool:
        """It has no word where the others have numbers."""
        try:
            sum(map(float, map(cells.__getitem__, self.numeric)))  # the usual case, and quick
        except (ValueError, TypeError, IndexError):
            return all(j < len(cells) and is_number_or_gap(cells[j]) for j in self.numeric)
        return True

    def has_numbers(self, cells: Sequence[Any]) -> bool:
        return 2 * sum(is_numeric(cells[j]) for j in self.numeric if j < len(cells)) > len(
            self.numeric
        )

    def merit(self, place: int) -> tuple[Any, ...] | None:
        """How much a row is like a header, if it is at all."""
        cells = self.rows[place]
        if self.numeric and self.is_run(cells):
            return None
        names = [clean_name(c) for c in cells if not is_blank(c) and c not in ("#", "%")]
        if 2 * len(names) < self.in_use or not names:
            return None
        named = len(names) + (is_blank(cells[0]) and len(names) < self.in_use)  # an unnamed index
        return (
            count_matches(self.expected, names),
            -abs(named - self.in_use),
            len(set(names)) == len(names),
            not str(cells[0]).startswith(("#", "% ")),
            not any(name.endswith(":") for name in names),
            not self.has_numbers(cells),
            -place,
        )

    def _sections(self) -> list[tuple[tuple[Any, ...], int]]:
        """The best row of each stretch of words, and the number of runs that follow it."""
        sections: list[list[Any]] = []
        for is_data, places in groupby(range(len(self.rows)), self._is_data):
            stretch = list(places)
            if is_data and sections:
                sections[-1][1] += sum(self.is_run(self.rows[place]) for place in stretch)
            elif is_data and self.is_run(self.rows[stretch[0]]) and len(stretch) >= _FEWEST_RUNS:
                return []
            elif not is_data and (merits := list(filter(None, map(self.merit, stretch)))):
                best = max(merits)
                repeats = sections and self.rows[-best[-1]] == self.rows[-sections[-1][0][-1]]
                if not sections or (best[2] and not repeats):
                    sections.append([best, 0])
        return [(best, n_runs) for best, n_runs in sections]

    def _is_data(self, place: int) -> bool:
        cells = self.rows[place]
        if self.is_run(cells):
            return True
        # Time steps may be a header's names.
        names = [clean_name(cell) for cell in cells]
        return self.has_numbers(cells) and place > 0 and not count_matches(self.expected, names)

    def header(self) -> int | None:
        """The row that holds the user's names, or else the first above some runs."""
        if not self.numeric:
            merits = filter(None, map(self.merit, range(1 + len(self.rows) // 10)))
            return -max(merits, default=(1,))[-1] if self.rows else None
        sections = self._sections()
        if named := [(n_runs, best) for best, n_runs in sections if best[0] and n_runs]:
            return -max(named)[1][-1]
        most = max((n_runs for _, n_runs in sections), default=0)
        above = (best for best, n_runs in sections if n_runs >= min(most, _FEWEST_RUNS))
        return next((-best[-1] for best in above), self._numbered_header())

    def _numbered_header(self) -> int | None:
        """A first row of rising numbers, which are a frame's default names or the user's."""
        names = [clean_name(cell) for cell in self.rows[0] if not is_blank(cell)]
        if len(names) < 2 or not all(re.fullmatch(r"\d+\.?\d*", name) for name in names):
            return None
        counted = [str(number) for number in range(len(names))]
        rise = sorted(set(names), key=float) == names
        return 0 if names == counted or (rise and set(self.expected) & set(names)) else None

    def describes(self, place: int) -> bool:
        """Whether a row holds units or descriptions. The unit of a pure number is 1."""
        cells = [self.rows[place][j] for j in self.numeric if j < len(self.rows[place])]
        numbers = [str(cell).strip(" []()") for cell in cells if is_numeric(cell)]
        is_first_run = numbers and str(self.rows[place + 1][0]).strip() in ("1", "2")
        has_words = not all(map(is_number_or_gap, cells))
        return len(cells) > 1 and has_words and set(numbers) <= {"1"} and not is_first_run


def find_layout(rows: list[Row], expected: Sequence[str]) -> Layout:
    head = _Head(rows, expected)
    if (header := head.header()) is None or header < 0:
        runs = (place for place, cells in enumerate(head.rows) if head.is_run(cells))
        return Layout(None, next(runs, 0), head.numeric)
    start = header + 1
    while start < min(header + _MOST_UNITS, len(head.rows) - 2) + 1 and head.describes(start):
        start += 1
    return Layout(header, start, head.numeric)


def header_names(rows: list[Row], layout: Layout, length: int, delimiter: str) -> list[str]:
    """The names, less the mark that made a comment of them."""
    assert layout.header is not None
    names = list(map(clean_name, rows[layout.header][1]))
    follows_comment = layout.header > 0 and str(rows[layout.header - 1][1][0]).startswith("%")
    if names[0] in ("#", "%") and len(names) == length + 1:  # numpy's savetxt
        return names[1:]
    if names[0].startswith(("# ", "% ") if follows_comment or delimiter == " " else "# "):
        names[0] = names[0][2:]
    return names


def _is_comment(cells: Sequence[Any], length: int) -> bool:
    """A comment that could not be a run, or a rule of dashes."""
    if str(cells[0]).startswith(("#", "%")) and not is_number_or_gap(cells[0]):
        return len(cells) != length or width_of(cells) == 1
    return not any(str(cell).strip("-= ") for cell in cells if cell is not None)


def is_summary(cell: Any) -> bool:
    return isinstance(cell, str) and SUMMARY.fullmatch(cell.strip(" :.")) is not None


def _is_footer(body: list[Row], numeric: list[int], length: int) -> bool:
    """Whether the last row is a remark, or statistics under a label that no run has."""
    cells = body[-1][1]
    words = [j for j, cell in enumerate(cells) if not is_number_or_gap(cell)]
    if str(cells[0]).endswith("%") and 0 not in numeric:  # a quantile, among other statistics
        return any(is_summary(other[0]) for _, other in body[-MOST_SUMMARIES:])
    if not words or length == 1:
        return False
    if is_summary(label := cells[j := words[0]]):
        return j in numeric or not any(other[j : j + 1] == [label] for _, other in body[:-1])
    has_number = any(is_numeric(cells[j]) for j in numeric if j < len(cells))
    return width_of(cells) == 1 and 0 in numeric and not has_number


def runs_of(rows: list[Row], layout: Layout, path: Path) -> tuple[list[Row], list[str]]:
    """The rows that are runs, and notes on those that are left out."""
    header = [] if layout.header is None else rows[layout.header][1]
    below = rows[layout.start :]
    length = Counter(len(cells) for _, cells in below[:HEAD] or rows).most_common(1)[0][0]
    body, left_out = [], []
    for place, (line, cells) in enumerate(below):
        # Files that were joined end to end repeat their header.
        if cells == header or _is_comment(cells, length):
            continue
        if len(header) > 1 and cells[1:] == header[1:] and 0 in layout.numeric:
            left_out += [line for line, _ in below[place:]]  # another table of the same columns
            break
        if len(header) > 1 and Counter(cells) == Counter(header):
            raise ValueError(
                f"Line {line} of {path} repeats the header with its columns in another order. Put "
                "the columns of all its parts in one order."
            )
        is_quantile = left_out[-1:] == [below[place - 1][0]] and str(cells[0]).endswith("%")
        if (is_summary(cells[0]) or is_quantile) and 0 in layout.numeric and length > 1:
            left_out.append(line)
        else:
            body.append((line, cells))
    for _ in range(min(MOST_SUMMARIES, len(body) - 1)):
        if _is_footer(body, layout.numeric, length):
            left_out.append(body.pop()[0])
    if (
        len(body) > 1
        and any(map(is_summary, body[0][1]))
        and _is_footer(body[::-1], layout.numeric, length)
    ):
        left_out.append(body.pop(0)[0])
    described = [line for line, _ in rows[(layout.header or 0) + 1 : layout.start]] * bool(header)
    reasons = (described, "units or descriptions"), (left_out, "totals, statistics or remarks")
    return body, [left_out_note(lines, path, what) for lines, what in reasons if lines]


def left_out_note(lines: Sequence[int], path: Path, what: str) -> str:
    first, last = min(lines), max(lines)
    if first == last:
        return f"Line {first} of {path.name} is left out, as {what}."
    return f"{len(lines)} lines of {path.name}, from {first} to {last}, are left out, as {what}."
