"""`examine`, the one place where a sample is checked and put right, and its checks of values.

These look for numbers stored as text, codes for failed runs, classes stored as numbers, extreme
values, and inputs that are missing not at random. The checks of the rows are in `_rows.py`.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import chdtri, ndtri

from ..data import (
    Column,
    Layout,
    Outputs,
    Sample,
    Table,
    Variable,
    some_rows,
    standardize,
    without_rounding,
)
from ..utils import Array, Finding, first_few, is_ignored, note, refuse, spans, warn
from ._rows import (
    GROUPING_CODES,
    MOST_OUTPUTS,
    has_chosen_runs,
    is_whole,
    refuse_chosen_runs,
    with_row_structure,
)

#: All that `examine` acts on.
SAMPLE_CODES = GROUPING_CODES.union(
    [
        "text_numbers",
        "many_classes",
        "failure_code",
        "grid",
        "design",
        "class_labels",
        "chosen_runs",
    ]
)


def examine(sample: Sample, nan_policy: str, *, has_law: bool = False) -> Sample:
    """The sample as it must be analysed. Each change is announced as a finding.

    Numbers stored as text become numbers, and codes for failed runs or missing values become NaN,
    which `nan_policy="raise"` refuses. Replicates, blocks of a design and stretches of a series
    become groups, and whole numbers that name classes become classes. Chosen runs are refused,
    unless the caller `has_law`, and so needs no sample of the inputs.
    """
    sample = _with_text_as_numbers(sample, nan_policy)
    _check_classes(sample.outputs)
    outputs = without_failure_codes(sample.outputs, nan_policy)
    table = without_rounding(_inputs_without_codes(sample.table, nan_policy))
    sample = replace(sample, table=table, outputs=outputs)
    if sample.n_rows < 2:
        return sample
    if not is_ignored("chosen_runs") and has_chosen_runs(table):
        if not has_law:
            refuse_chosen_runs(table)
        description = "Some runs were chosen where they would tell most"
        note("chosen_runs", f"{description}, so all results come through a surrogate.", "corrected")
        return replace(sample, layout=Layout("chosen_runs", description, ()))
    return _with_class_labels(with_row_structure(sample))


def settled_codes(findings: Iterable[Finding]) -> frozenset[str]:
    """The checks that found nothing in a sample, and so must not act on a part of it either."""
    return SAMPLE_CODES - {finding.code for finding in findings}


# Numbers stored as text

# Up to so many labels may all be meant, however few the rows.
_MANY_LABELS = 15
# An input's whole numbers lose little as categories if each has this many rows, and may be codes.
_ROWS_PER_CATEGORY = 10
# More words than this among numbers are labels like the rest, as in a column of tickets.
_FEW_WORDS = 3


def _with_text_as_numbers(sample: Sample, nan_policy: str) -> Sample:
    """The sample, with numbers for the columns of text that spell them."""
    if is_ignored("text_numbers"):
        return sample
    table, outputs = sample.table, sample.outputs
    inputs: dict[int, Column] = {}
    most_codes = max(_MANY_LABELS, table.n_rows // _ROWS_PER_CATEGORY)
    for j, column in table.recoded.items():
        numbers = _parse_levels(column.levels, most_codes) if column.is_text else None
        if numbers is not None:
            _announce_text(column.levels, numbers, nan_policy, columns=[table.labels[j]])
            inputs[j] = Column(_decode(column.values, numbers))
    variables, classes = list(outputs.variables), dict(outputs.classes)
    for j in outputs.texts:
        numbers = _parse_levels(classes[j], _MANY_LABELS)
        if numbers is not None:
            _announce_text(classes.pop(j), numbers, nan_policy, outputs=[outputs.names[j]])
            variables[j] = Variable(_decode(variables[j].values, numbers))
    outputs = replace(outputs, variables=variables, classes=classes, texts=())
    return replace(sample, table=table.with_columns(inputs), outputs=outputs)


def _parse_levels(levels: Any, most_codes: int) -> Array | None:
    """The number that each text spells, or NaN. None if the texts may be labels."""
    numbers, n_words, has_fractions = np.full(len(levels), np.nan), 0, False
    for j, level in enumerate(levels):
        text = (level.decode(errors="replace") if isinstance(level, bytes) else level).strip()
        # Python reads "1_2" as twelve, and only a code starts with a needless 0.
        if "_" in text or (text[:1] == "0" and text[1:2].isdigit()):
            return None
        try:
            numbers[j] = float(text)
            has_fractions |= "." in text
        except ValueError:
            n_words += 1
            if n_words > _FEW_WORDS:
                return None
    if len(levels) - n_words > (_MANY_LABELS if has_fractions else most_codes):
        return numbers
    # Versions such as 1.1 and 1.10 differ only as text.
    are_distinct = len(np.unique(numbers)) == len(levels)
    return numbers if has_fractions and are_distinct and not n_words else None


def _announce_text(levels: Any, numbers: Array, nan_policy: str, **where: list[str]) -> None:
    ((name,),) = where.values()
    found, words = f"The text in {name!r} is read as numbers", first_few(levels[np.isnan(numbers)])
    remedy = "Declare it categorical if it holds labels."
    if not words:
        note("text_numbers", f"{found}. {remedy}", "corrected", **where)
    elif nan_policy == "raise":
        fix = 'Put numbers in their place, or pass nan_policy="omit" to leave those values out.'
        refuse("text_numbers", f"{found}, but it also holds {words}. {fix} {remedy}", **where)
    else:
        warn("text_numbers", f"{found}, and {words} as missing. {remedy}", "corrected", **where)


def _decode(codes: Array, numbers: Array) -> Array:
    return np.append(numbers, np.nan)[np.where(np.isnan(codes), -1, codes).astype(np.intp)]


# Numbers that stand for a failed run or a missing value

# By custom: -1, -9, 99, -999.9, 9999 and so on, their siblings such as -9998 and -888, the null of
# well logs, and the ends of integers.
_CUSTOMARY = re.compile(
    r"-1|-9|-?99+(\.9+)?|(-|9)99+[78]|-(\d)\3\3+|-999\.25|-32768|-?32767|65535|-?214748364[78]"
)
# The commonest of them are also looked for among an output's other values.
_COMMONEST = (-1.0, -999.0, -9999.0, 999.0, 9999.0, 99999.0)
# The step to a clipped end exceeds the span of the next 10 values once in 2**9 samples.
_NEIGHBOURS = 10
# How many ranges of the other values away a customary code is clearly one, and any other number.
_CLEAR, _FAR = 3, 1e4
# Counts reach 99 by themselves, so one row or a few levels need a code of three digits.
_UNMISTAKABLE = 999
# Two equal values may be one repeated run. Three, among values that hardly tie, are not.
_FEWEST_REPEATS, _DISTINCT = 3, 0.95


def without_failure_codes(
    outputs: Outputs, nan_policy: str, known: Collection[float] = ()
) -> Outputs:
    """The outputs with NaN for any code of a failed run, which `nan_policy="raise"` refuses.

    The `known` codes need not stand out.
    """
    if is_ignored("failure_code"):
        return outputs
    numeric = {j: y.values for j, y in enumerate(outputs.variables) if not y.categorical}
    cleaned = _without_codes(numeric, known, are_outputs=True)
    if not cleaned:
        return outputs
    names = outputs.names[list(cleaned)]
    where = "y" if len(outputs.names) == 1 else f"the output(s) {first_few(names)}"
    found = _describe([numeric[j] for j in cleaned], list(cleaned.values()), where)
    found += ", which looks like a code for a failed run."
    if nan_policy == "raise":
        remedy = 'Pass nan_policy="omit" to leave those runs out.'
        refuse("failure_code", f"{found} {remedy}", outputs=names)
    warn("failure_code", f"{found} Those runs are left out.", "corrected", outputs=names)
    variables = [
        Variable(cleaned[j]) if j in cleaned else y for j, y in enumerate(outputs.variables)
    ]
    return replace(outputs, variables=variables)


def _inputs_without_codes(table: Table, nan_policy: str) -> Table:
    """The table with NaN for any code of a missing value, which `nan_policy="raise"` refuses."""
    cleaned, found = _codes_of_inputs(table)
    if not cleaned:
        return table
    names = table.labels[list(cleaned)]
    if nan_policy == "raise":
        remedy = 'Pass nan_policy="omit" to leave those values out.'
        refuse("failure_code", f"{found} {remedy}", columns=names)
    warn("failure_code", f"{found} It is read as missing.", "corrected", columns=names)
    return table.with_columns({j: Column(values) for j, values in cleaned.items()})


def refuse_codes(table: Table) -> None:
    """For inputs that are about to be transformed, after which no code could be told."""
    cleaned, found = _codes_of_inputs(table)
    if cleaned:
        remedy = "The pipeline's steps would hide it, so put NaN in its place."
        refuse("failure_code", f"{found} {remedy}", columns=table.labels[list(cleaned)])


def _codes_of_inputs(table: Table) -> tuple[dict[int, Array], str]:
    """The columns that hold codes, with NaN in their place, and a sentence on them."""
    if is_ignored("failure_code") or table.is_sparse:
        return {}, ""
    suspects = np.flatnonzero(_may_be_code(table.extremes()).any(axis=0)).tolist()
    numeric = {j: table.column(j) for j in suspects if table.levels(j) is None}
    cleaned = _without_codes(numeric, are_outputs=False)
    if not cleaned:
        return {}, ""
    where = f"the input(s) {first_few(table.labels[list(cleaned)])}"
    found = _describe([numeric[j] for j in cleaned], list(cleaned.values()), where)
    return cleaned, f"{found}, which looks like a code for a missing value."


def _describe(given: Sequence[Array], cleaned: Sequence[Array], where: str) -> str:
    coded = [np.isnan(new) & ~np.isnan(old) for old, new in zip(given, cleaned, strict=True)]
    codes = np.unique(np.concatenate([x[rows] for x, rows in zip(given, coded, strict=True)]))
    listed = " or ".join(map(_as_text, codes.tolist()))
    count = np.any(coded, axis=0).sum()
    return f"{count:,} of {len(given[0]):,} rows have the value {listed} in {where}"


def _as_text(value: float) -> str:
    """A fraction has the digits of single precision."""
    is_exact = float(value).is_integer() and abs(value) < 2**53
    return f"{value:.0f}" if is_exact else f"{value:.7g}"


def _is_customary(value: float) -> bool:
    return _CUSTOMARY.fullmatch(_as_text(value)) is not None


def _may_be_code(values: Array) -> Array:
    """A quick first look, which most columns' extremes fail. A code is never 0."""
    is_large = np.isfinite(values) & (np.abs(values) >= 99)
    return is_large | (values == -1) | (values == -9)


def _without_codes(
    columns: dict[int, Array], known: Collection[float] = (), *, are_outputs: bool
) -> dict[int, Array]:
    """Those of the columns that hold codes, with NaN in their place."""
    current, changed = list(columns.values()), set()
    for j in range(len(current)):
        while True:
            present = [code for code in known if code in current[j]]
            code = present[0] if present else _find_code(current[j], current if are_outputs else [])
            if code is None:
                break
            # A run that failed did so in every output, also where the code does not stand out.
            coded = current[j] == code
            for k in range(len(current)) if are_outputs else [j]:
                if (current[k][coded] == code).all():
                    current[k] = np.where(coded, np.nan, current[k])
                    changed.add(k)
    return {number: current[j] for j, number in enumerate(columns) if j in changed}


def _find_code(values: Array, outputs: Sequence[Array]) -> float | None:
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)], dtype=float)
    inside = [code for code in _COMMONEST if outputs and ends[0] < code < ends[1]]
    for code in (*ends[_may_be_code(ends)].tolist(), *inside):
        if not (code.is_integer() or _is_customary(code)):
            continue
        count = int(np.count_nonzero(values == code))
        if count and (_fills_rows(outputs, code) or _stands_out(values, code, count)):
            return code
    return None


def _stands_out(values: Array, code: float, count: int) -> bool:
    """Whether a value lies far from the others, or repeats among values that do not."""
    is_customary = _is_customary(code)
    if not is_customary and count < 2:
        return False
    others = values[np.isfinite(values) & (values != code)]
    levels = np.unique(others).astype(float)
    # A second code must not hide the first.
    for end in (levels[:_NEIGHBOURS], levels[-_NEIGHBOURS:]):
        siblings = [value for value in end.tolist() if abs(value) > 99 and _is_customary(value)]
        levels = levels[~np.isin(levels, siblings)]
    if len(levels) < 2:
        return False
    if levels[0] < code < levels[-1]:
        return _repeats_alone(code, count, levels, len(others))
    nearest = (levels if code < levels[0] else levels[::-1]).tolist()
    distance = abs(nearest[0] - code)
    span, width = abs(nearest[:_NEIGHBOURS][-1] - nearest[0]), abs(nearest[-1] - nearest[0])
    if not is_customary:
        return len(levels) >= _NEIGHBOURS and distance > _FAR * width
    if abs(code) < _UNMISTAKABLE and (count < 2 or len(levels) < _NEIGHBOURS):
        return False
    # A heavy tail can end on 999 once, and an output with several modes can be clipped at 99.
    is_unlikely = code < 0 <= levels[0] or (abs(code) >= _UNMISTAKABLE and count > 1)
    return distance > (span if is_unlikely else _CLEAR * width)


def _repeats_alone(code: float, count: int, levels: Array, n_others: int) -> bool:
    """Whether the other values, which have these `levels`, hardly tie. A price may well be 999."""
    are_distinct = len(levels) >= max(_NEIGHBOURS, _DISTINCT * n_others)
    is_amount = code > 0 and np.count_nonzero(levels % 1) < _DISTINCT * len(levels)
    return are_distinct and count >= _FEWEST_REPEATS and not is_amount


def repeated_codes(values: Array) -> list[float]:
    """For runs that close in on a limit, and so leave no gap that tells a code from a bound."""
    found = []
    for code in _COMMONEST:
        others = values[np.isfinite(values) & (values != code)]
        count, levels = int(np.count_nonzero(values == code)), np.unique(others)
        if abs(code) >= _UNMISTAKABLE and _repeats_alone(code, count, levels, len(others)):
            found.append(code)
    return found


def _fills_rows(outputs: Sequence[Array], code: float) -> bool:
    """Whether several outputs take this value in the very same rows, and vary in the others."""
    if len(outputs) < 2 or not _is_customary(code):
        return False
    rows = outputs[0] == code
    return bool(
        np.count_nonzero(rows) >= _FEWEST_REPEATS
        and all(np.array_equal(y == code, rows) for y in outputs[1:])
        and all(len(np.unique(y[~rows])) >= _FEWEST_REPEATS for y in outputs)
        and not all(_may_be_limit(y, code) for y in outputs)
    )


def _may_be_limit(values: Array, code: float) -> bool:
    is_only_negative = code < 0 and not ((values < 0) & (values != code)).any()
    return code in (np.fmin.reduce(values), np.fmax.reduce(values)) and not is_only_negative


# Classes stored as numbers

# Larger numbers are seldom classes that someone numbered.
_LARGEST_LABEL = 50
# Many values, of which some are this rare beside the average one, are those of a count.
_TAIL = 0.1
# The significance level of the test that a column's means go against the order of the labels.
_LABEL_LEVEL = 1e-4
# The least share of a column's variance between the labels that must go against their order.
_DISORDER = 1 / 4
# A line in the columns leaves a smaller share of the variance of a rounded sum.
_LEFT_BY_A_SUM = 0.05
# Limits on the work of looking for class labels.
_MOST_ROWS, _MOST_COLUMNS, _MOST_FACTORS = 2048, 8192, 32


def _check_classes(outputs: Outputs) -> None:
    """Refuse an output most of whose rows are a class of their own."""
    for j, levels in outputs.classes.items():
        codes = outputs.variables[j].values[~outputs.variables[j].missing()]
        n_classes = len(np.unique(codes))
        if n_classes > max(_MANY_LABELS, len(codes) / 2):
            message = (
                f"{outputs.label(j)} has {n_classes} classes in {len(codes)} rows, such as "
                f"{first_few(levels[:3])}, so no input can be shown to act on it. Convert it "
                "to numbers if it is a quantity, or merge rare classes."
            )
            refuse("many_classes", message, outputs=[outputs.names[j]])


def _with_class_labels(sample: Sample) -> Sample:
    """The sample, with classes for the outputs whose whole numbers are in no order."""
    outputs, groups = sample.outputs, sample.sampling.groups
    if not outputs.is_guessed or is_ignored("class_labels"):
        return sample
    variables, classes = list(outputs.variables), dict(outputs.classes)
    independent = np.arange(sample.n_rows) if groups is None else groups.first_rows
    for j, y in enumerate(variables if len(variables) <= MOST_OUTPUTS else ()):
        present = ~y.missing()
        if y.categorical or not _may_be_labels(y.values[present]):
            continue
        rows = independent[present[independent]]
        rows = rows[:: 1 + len(rows) // _MOST_ROWS]
        columns = sample.table.labels[_disordered_columns(sample.table, rows, y.values[rows])]
        if not len(columns):
            continue
        codes = np.full(y.size, np.nan)
        levels, codes[present] = np.unique(y.values[present].astype(np.intp), return_inverse=True)
        variables[j], classes[j] = Variable(codes, categorical=True), levels
        message = (
            f"The {len(levels)} whole numbers in {outputs.label(j)} are read as class labels, "
            f"since the mean of {first_few(columns, 3)} does not follow their order. If they are "
            'amounts, use config_context(ignore=["class_labels"]).'
        )
        note("class_labels", message, "corrected", columns=columns, outputs=[outputs.names[j]])
    if len(classes) == len(outputs.classes):
        return sample
    return replace(sample, outputs=replace(outputs, variables=variables, classes=classes))


def _may_be_labels(y: Array) -> bool:
    return bool(len(y) and y.min() in (0, 1) and 2 <= y.max() <= _LARGEST_LABEL and is_whole(y))


def _disordered_columns(table: Table, rows: Array, y: Array) -> list[int]:
    """The columns whose means by label are far from monotone, and from a parabola too.

    An input that widens an amount's spread gives a parabola, which any three labels would fit.
    """
    labels, counts = np.unique(y, return_inverse=True, return_counts=True)[1:]
    has_tails = len(counts) > _MANY_LABELS and counts.min() < _TAIL * counts.mean()
    if len(counts) < 3 or has_tails:
        return []
    averaging = (labels == np.arange(len(counts))[:, None]) / counts[:, None]
    n_columns = min(table.n_columns, _MOST_COLUMNS)
    limit = chdtri(len(counts) - 2, _LABEL_LEVEL / n_columns)
    related, found = [], []
    for chunk in spans(n_columns, 256):
        scores = _clipped_scores(table.part(range(chunk.start, chunk.stop)).to_matrix(rows))
        means = averaging @ scores
        between = counts @ means**2
        for j in np.flatnonzero(between > limit):
            related.append(scores[:, j])
            if _misfit(means[:, j], counts) > max(limit, _DISORDER * between[j]):
                found.append(chunk.start + int(j))
    # The labels may be a score such as 3a + 2b + c, whose lesser terms go up and down.
    if not found or any(_is_leading_digit(x, labels) for x in related):
        return []
    return [] if _is_score_of_factors(table, rows, labels) else found


def _clipped_scores(X: Array) -> Array:
    """Standardised columns, cut at the tails so that no single value passes for a label's mean."""
    with np.errstate(all="ignore"):
        X = np.where(np.isfinite(X), X, np.nan)
        X /= np.fmax.reduce(np.abs(X))
        X = np.nan_to_num(X - np.nansum(X, axis=0) / np.sum(~np.isnan(X), axis=0))
        X = np.nan_to_num(X / X.std(axis=0)).clip(-3, 3)
    return X - X.mean(axis=0)


def _misfit(means: Array, counts: Array) -> float:
    """The weighted sum of squares that the best monotone curve or parabola leaves."""
    fits = [isotonic_regression(means, weights=counts, increasing=up).x for up in (True, False)]
    if len(means) > 3:
        places = np.arange(len(means))
        fits.append(np.polyval(np.polyfit(places, means, 2, w=np.sqrt(counts)), places))
    return float(min(counts @ (means - fit) ** 2 for fit in fits))


def _is_leading_digit(x: Array, labels: Array) -> bool:
    """Whether x parts several low labels from several high ones exactly, as a step does."""
    cuts = range(2, labels.max())
    sides = ((x[labels < cut], x[labels >= cut]) for cut in cuts)
    return any(low.max() < high.min() or high.max() < low.min() for low, high in sides)


def _is_score_of_factors(table: Table, rows: Array, labels: Array) -> bool:
    """Whether several factors add up to the labels. One alone may as well name the class."""
    X = table.part(range(min(table.n_columns, _MOST_FACTORS))).to_matrix(rows)
    factors = [
        [(x == level) - np.mean(x == level) for level in np.unique(x)]
        for x in np.nan_to_num(X).T
        if len(np.unique(x)) <= _MANY_LABELS
    ]
    together = [indicator for factor in factors for indicator in factor]
    return _adds_up(together, labels) and not any(_adds_up(factor, labels) for factor in factors)


def _adds_up(terms: list[Array], labels: Array) -> bool:
    """Whether a weighted sum of the terms gives the labels, but for rounding."""
    degrees = len(labels) - len(terms) - 1
    if not terms or degrees < len(terms):
        return False
    X, y = np.transpose(terms), labels - labels.mean()
    residuals = y - X @ np.linalg.lstsq(X, y)[0]
    return bool(residuals @ residuals / degrees < _LEFT_BY_A_SUM * y.var())


# Extreme values

# With fewer rows than this, any one of them may hold much of the variance by chance.
_FEWEST_FOR_EXTREMES = 50


def extreme_share(values: Array, weights: Array | None = None) -> tuple[int, float]:
    """The fewest rows that hold over half of the variance and their share, if they are very few.

    Very few is one row, or up to one in a thousand. Otherwise the result is (0, 0).
    """
    present = np.isfinite(values)
    finite = values[present]
    if len(finite) < _FEWEST_FOR_EXTREMES:
        return 0, 0.0
    few = max(1, min(len(finite) // 1000, 10))
    if weights is not None:
        weights = weights[present] / weights[present].mean()
    squares = standardize(finite, weights)[0] ** 2 * (1 if weights is None else weights)
    shares = np.cumsum(np.sort(np.partition(squares, -few)[-few:])[::-1]) / len(finite)
    count = int(np.searchsorted(shares, 0.5, side="right")) + 1
    return (count, float(shares[count - 1])) if count <= few else (0, 0.0)


def warn_if_dominated(
    columns: Iterable[tuple[str, Array]],
    remedy: str,
    weights: Array | None = None,
    *,
    mostly_zero_is_fine: bool = False,
) -> None:
    """Warn of the named columns in which a few rows hold most of the variance."""
    found = {
        label: extreme_share(values, weights)
        for label, values in columns
        if not (mostly_zero_is_fine and np.count_nonzero(values) < _FEWEST_FOR_EXTREMES)
    }
    dominated = [label for label, (count, _) in found.items() if count]
    if dominated:
        count, share = found[dominated[0]]
        others = f" The same goes for {first_few(dominated[1:], 3)}." if dominated[1:] else ""
        warn(
            "extreme_values",
            f"{count} extreme row(s) hold {share:.0%} of the variance of {dominated[0]}, so they "
            f"dominate this measure.{others} Use {remedy}.",
            columns=dominated if mostly_zero_is_fine else (),
        )


# Inputs that are missing not at random

_MISSINGNESS_LEVEL = 1e-3
# A weaker correlation with being missing explains under 0.25% of the variance of y's ranks.
_WEAKEST_LINK = 0.05
# Limits on the work. At this many rows the weakest link is 6 standard errors.
_TESTED_ROWS, _TESTED_COLUMNS, _TESTED_CLASSES = 2**14, 256, 8


def informatively_missing_columns(sample: Sample) -> list[int]:
    """The columns whose being missing goes with an output's rank, spread or class."""
    if is_ignored("linked_gaps"):
        return []
    incomplete, linked = sample.table.suspect_columns()[:_TESTED_COLUMNS], set()
    outputs = sample.outputs.variables[:MOST_OUTPUTS] if incomplete else []
    for y in outputs:
        rows = np.flatnonzero(~y.missing())
        rows = rows[some_rows(len(rows), _TESTED_ROWS)]
        if len(rows) < 2:
            continue
        sampling, values = sample.sampling.take(rows), y.values[rows]
        weights, groups = sampling.weights, sampling.groups
        if y.categorical:
            classes, counts = np.unique(values, return_counts=True)
            features = 1.0 * (values == classes[np.argsort(-counts)[:_TESTED_CLASSES], None])
        else:
            ranks = Variable(values).centred_ranks
            features = np.array([ranks, np.abs(ranks)])
        scores = np.array([standardize(feature, weights)[0] for feature in features])
        scores *= sampling.row_weights(len(rows))
        limit = -ndtri(_MISSINGNESS_LEVEL / (2 * len(incomplete) * len(outputs) * len(scores)))
        for j in incomplete:
            missing = np.isnan(sample.table.column(j)[rows]).astype(float)
            terms = scores * standardize(missing, weights)[0]
            if groups is not None:
                terms = np.array([np.bincount(groups.codes, row) for row in terms])
            # A sum over the root of its squared terms has tails no heavier than a normal's.
            noise = limit * np.linalg.norm(terms, axis=1)
            if (np.abs(terms.sum(axis=1)) > np.maximum(noise, _WEAKEST_LINK * len(rows))).any():
                linked.add(j)
    return sorted(linked)


def warn_of_informative_missingness(sample: Sample, nan_policy: str) -> None:
    linked = informatively_missing_columns(sample) if nan_policy == "omit" else []
    if linked:
        names = sample.table.labels[linked]
        message = (
            f"Whether a value of {first_few(names)} is missing is itself linked to the "
            'output. Under nan_policy="omit", a score describes the rows that have a value. '
            'Pass nan_policy="keep" to describe all rows, with NaN as a value of its own.'
        )
        warn("linked_gaps", message, columns=names)
