"""Find a table among a file's rows: its header, and the lines that are no runs."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ._cells import clean_text, count_matches, is_number, means_missing
from ._formats import Row, usual_width

# So many rows of numbers are runs. Fewer may belong to a title.
_FEWEST_RUNS = 3
_MOST_UNIT_ROWS = 5
# A column's kind is read from so many rows, and a row's from so many columns.
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 30, 12


def _n_filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


class _HeaderScore(NamedTuple):
    """How much a row is like a header. An earlier field outweighs all later ones."""

    n_expected: int = 0
    n_named: int = 0
    is_distinct: bool = False
    is_no_comment: bool = False


@dataclass
class _Section:
    """A row that may be the header, and the rows of numbers below it."""

    header: Row | None
    score: _HeaderScore = field(default_factory=_HeaderScore)
    runs: list[Row] = field(default_factory=list)


class SheetLayout:
    """Which row of a file's `head` names the columns, and which rows are runs.

    Attributes: `names`, which is None if there is no header; `numeric`, the columns that hold
    numbers; and `left_out`, the reason for each line that the user should hear of.
    """

    def __init__(self, head: list[Row], path: Path, expected: Sequence[str]) -> None:
        self._path, self._expected = path, expected
        self.width = usual_width(head)
        later = [cells for _, cells in head[len(head) // 2 :] if len(cells) == self.width]
        self._sample = later[:: 1 + len(later) // _SAMPLED_ROWS]
        columns = [
            [c for c in cells if not means_missing(c)] for cells in zip(*self._sample, strict=True)
        ]
        self._n_used = sum(map(bool, columns))
        self.numeric = [
            j for j, c in enumerate(columns) if 2 * sum(map(is_number, c)) >= len(c) > 0
        ]
        self.left_out: dict[int, str] = {}
        self._header = self._find_header(head)
        self.names = None if self._header is None else self._names_in(self._header[1])
        self._start = self._first_run(head)
        self.width = max(self.width, len(self.names or ()))
        self.restart()

    def restart(self) -> None:
        """Go back to the top of the file."""
        #: Where each column stands since the last header, or None within another table.
        self._order: list[int] | None = list(range(self.width))

    @property
    def is_plain(self) -> bool:
        """Whether the next rows have their columns in the first header's order."""
        return self._order == list(range(self.width))

    def _count(self, cells: Sequence[str]) -> tuple[int, int]:
        """The numbers and the words that a row has where the runs have numbers."""
        values = [
            cells[j]
            for j in self.numeric[:_SAMPLED_COLUMNS]
            if j < len(cells) and not means_missing(cells[j])
        ]
        n_numbers = sum(map(is_number, values))
        return n_numbers, len(values) - n_numbers

    def _score(self, cells: list[str], is_first: bool) -> _HeaderScore | None:
        """None if a row cannot be the header. Only the first may have numbers as names."""
        names = [cell.strip() for cell in cells if cell.strip()]
        n_numbers, n_words = self._count(cells)
        is_like_a_run = bool(self.numeric) and n_words <= n_numbers
        if 2 * len(names) < self._n_used or (is_like_a_run and not is_first):
            return None
        n_expected = count_matches(self._expected, names)
        if is_like_a_run and not (n_words or n_expected or self._is_from_frame(cells, names)):
            return None
        n_named = len(names) if cells[0].strip() else len(names) + 1  # An index may have no name.
        is_comment = cells[0].startswith(("# ", "% ")) or cells[0].endswith(":")
        return _HeaderScore(
            n_expected,
            min(n_named, self._n_used) - max(len(names) - self.width, 0),
            len(set(names)) == len(names),
            bool(self.numeric) and not is_comment,
        )

    def _is_from_frame(self, cells: list[str], names: list[str]) -> bool:
        """Whether numbers are a data frame's names: they count up, or follow an unnamed index."""
        counts = (list(map(str, range(start, start + len(names)))) for start in (0, 1))
        if len(names) > 1 and names in counts:
            return True
        has_index = 0 in self.numeric and all(row[0].isdecimal() for row in self._sample)
        return has_index and not cells[0] and len(set(names)) == self.width - 1

    def _sections(self, head: list[Row]) -> list[_Section]:
        """Cut the rows at each one that may be a header. Of adjacent ones, the best counts."""
        sections = [_Section(None)]
        for row in head:
            last, cells = sections[-1], row[1]
            score = self._score(cells, not any(s.runs or s.score.n_expected for s in sections))
            if score is None:
                n_numbers, n_words = self._count(cells)
                if n_numbers > n_words and len(cells) >= self._n_used:
                    last.runs.append(row)
            elif last.header is None or (last.runs and sorted(cells) != sorted(last.header[1])):
                # A row of words among the runs is a header only if it has distinct names.
                is_as_good = score.is_distinct and score.n_expected >= last.score.n_expected
                if len(last.runs) < _FEWEST_RUNS or is_as_good:
                    sections.append(_Section(row, score))
            elif not last.runs and score > last.score:
                last.header, last.score = row, score
        return sections

    def _find_header(self, head: list[Row]) -> Row | None:
        """The row with the expected names and the most runs. No other table's runs are dropped."""
        sections = self._sections(head)
        best = max(reversed(sections), key=lambda s: (s.score.n_expected > 0, len(s.runs), s.score))
        for other in sections:
            is_table = len(other.runs) >= _FEWEST_RUNS or (other.runs and other.score.n_expected)
            if other is not best and is_table and not _holds_statistics(other, best):
                line = max(section.header[0] for section in (other, best) if section.header)
                raise ValueError(
                    f"Line {line} of {self._path} looks like the header of a second table. Remove "
                    "the table that you do not want, or give both the same columns."
                )
        return best.header

    def _names_in(self, cells: list[str]) -> list[str]:
        names = list(map(clean_text, cells))
        # numpy and many solvers write their header as a comment, above nothing but numbers.
        if len(self.numeric) >= self._n_used:
            names[0] = re.sub(r"^[#%]\s+(?!of )", "", names[0])
        if len(names) == self.width - 1 and any(cells[-1].strip() for cells in self._sample):
            names.insert(0, "")  # R gives its row names no heading.
        return names

    def _first_run(self, head: list[Row]) -> int:
        """The line of the first run, below the header and its rows of units."""
        if self._header is None:
            return next((line for line, cells in head if self._count(cells)[0]), 0)
        below = [row for row in head if row[0] > self._header[0]]
        for place, (line, cells) in enumerate(below[:-1][:_MOST_UNIT_ROWS]):
            # The unit of a pure number is 1. A word that recurs is a value.
            others = {pair for _, later in below[place + 1 :] for pair in enumerate(later)}
            words = {
                (j, c)
                for j, c in enumerate(cells)
                if not means_missing(c) and c.strip("[]()") != "1"
            }
            has_number = any(is_number(c) for j, c in words if j in self.numeric)
            is_run_one = cells[0] == "1" and below[place + 1][1][0] == "2"
            if has_number or is_run_one or words & others or self.width == 1:
                return line
            if not self._count(cells)[1]:
                return line
            self.left_out[line] = "units or descriptions"
        return max(self.left_out, default=self._header[0]) + 1

    def _is_remark(self, cells: list[str]) -> bool:
        """A comment, a rule of dashes or a footnote: a row that could not be a run."""
        first, is_ragged = cells[0].strip(), len(cells) != self.width
        is_misplaced = 0 in self.numeric and not means_missing(first) and not is_number(first)
        is_alone = _n_filled(cells) == 1 and (is_misplaced or self.width > 2)
        if first.startswith(("#", "%")) and not means_missing(first) and (is_ragged or is_alone):
            return True
        if self.width == 1 or not self.numeric:
            return False
        if all(re.fullmatch("-*|=*", cell.strip()) for cell in cells):
            return True
        if is_ragged:
            return is_misplaced or not any(map(is_number, cells))
        return is_misplaced and 2 * _n_filled(cells) <= self.width and not self._count(cells)[0]

    def runs(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The runs among the next rows of the file, with their cells in the header's order."""
        names = self.names or []
        n_named = max((j + 1 for j, name in enumerate(names) if name), default=self.width)
        for line, cells in rows:
            if line < self._start:
                continue
            if names and self._is_header(cells):
                continue
            if self._order is None:
                self.left_out[line] = "totals or statistics"
            elif self._is_remark(cells):
                self.left_out[line] = "remarks"
            elif len(cells) < n_named or _n_filled(cells[self.width :]):
                raise ValueError(
                    f"Line {line} of {self._path} has {len(cells)} cell(s), and the header has "
                    f"{len(names) or self.width}. Complete or remove the line, and put quotes "
                    "around cells that hold the delimiter."
                )
            else:
                cells = cells + [""] * (self.width - len(cells))
                yield line, [cells[j] for j in self._order]

    def _is_header(self, cells: list[str]) -> bool:
        """Whether a row names the columns again, as in joined files. Follow its order if so."""
        assert self.names is not None
        if not self.numeric or clean_text(cells[-1]) not in self.names:
            return False
        names = self._names_in(cells)
        if sorted(names) == sorted(self.names):
            places = [j if names[j] == n else names.index(n) for j, n in enumerate(self.names)]
            self._order = places + list(range(len(places), self.width))
            return True
        if len(names) > 2 and names[1:] == self.names[1:] and 0 in self.numeric:
            self._order = None
            return True
        return False


def _holds_statistics(section: _Section, table: _Section) -> bool:
    """Whether a section has a table's columns, and labels such as Mean and 50% in the first."""
    if section.header is None or table.header is None:
        return False
    labels = (cells[0].strip() for _, cells in section.runs)
    is_labelled = all(label.endswith("%") or not is_number(label) for label in labels)
    return is_labelled and section.header[1][1:] == table.header[1][1:]
