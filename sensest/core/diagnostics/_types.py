"""Values whose dtype hides what they are: numbers stored as text, and classes as numbers."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import chdtri

from ..data import Column, Outputs, Sample, Table, Variable
from ..utils import Array, first_few, is_ignored, note, refuse, spans, warn
from ._excerpt import MOST_OUTPUTS, is_whole

# Up to so many labels may all be meant, however few the rows.
_MANY_LABELS = 15
# An input's whole numbers lose little as categories if each has this many rows, and may be codes.
_ROWS_PER_CATEGORY = 10
# More words than this among numbers are labels like the rest, as in a column of tickets.
_FEW_WORDS = 3
# Larger numbers are seldom classes that someone numbered.
_LARGEST_LABEL = 50
# Many values, of which some are this rare beside the average one, are those of a count.
_TAIL = 0.1
_LABEL_LEVEL = 1e-4
# A line in the columns leaves a smaller share of the variance of a rounded sum.
_LEFT_BY_A_SUM = 0.05
# The least share of a column's variance between the labels that must go against their order.
_DISORDER = 1 / 4
# Limits on the work of looking for class labels.
_MOST_ROWS, _MOST_COLUMNS, _MOST_FACTORS = 2048, 8192, 32


def with_text_as_numbers(sample: Sample, nan_policy: str) -> Sample:
    """The sample, with numbers for the columns of text that spell them."""
    if is_ignored("text_numbers"):
        return sample
    table, outputs = sample.table, sample.outputs
    inputs: dict[int, Column] = {}
    most_codes = max(_MANY_LABELS, table.n_rows // _ROWS_PER_CATEGORY)
    for j, column in table.recoded.items():
        numbers = _spelled(column.levels, most_codes) if column.is_text else None
        if numbers is not None:
            _announce(column.levels, numbers, nan_policy, columns=[table.labels[j]])
            inputs[j] = Column(_decode(column.values, numbers))
    variables, classes = list(outputs.variables), dict(outputs.classes)
    for j in outputs.texts:
        numbers = _spelled(classes[j], _MANY_LABELS)
        if numbers is not None:
            _announce(classes.pop(j), numbers, nan_policy, outputs=[outputs.names[j]])
            variables[j] = Variable(_decode(variables[j].values, numbers))
    outputs = replace(outputs, variables=variables, classes=classes, texts=())
    return replace(sample, table=table.with_columns(inputs), outputs=outputs)


def _spelled(levels: Any, most_codes: int) -> Array | None:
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


def _announce(levels: Any, numbers: Array, nan_policy: str, **where: list[str]) -> None:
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


def check_classes(outputs: Outputs) -> None:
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


def with_class_labels(sample: Sample) -> Sample:
    """The sample, with classes for the outputs whose whole numbers are in no order."""
    outputs, groups = sample.outputs, sample.sampling.groups
    if not outputs.is_guessed or is_ignored("class_labels"):
        return sample
    variables, classes = list(outputs.variables), dict(outputs.classes)
    independent = np.arange(sample.n_rows) if groups is None else groups.order[groups.starts]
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
    if not found or _is_sum(related, labels) or _is_score_of_factors(table, rows, labels):
        return []
    return found


def _is_sum(columns: list[Array], labels: Array) -> bool:
    """Whether the labels are a score such as 3a + 2b + c, whose lesser terms go up and down."""
    if any(_is_leading_digit(x, labels) for x in columns):
        return True
    return _adds_up(columns, labels)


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


def _is_leading_digit(x: Array, labels: Array) -> bool:
    """Whether x parts several low labels from several high ones exactly, as a step does."""
    cuts = range(2, labels.max())
    sides = ((x[labels < cut], x[labels >= cut]) for cut in cuts)
    return any(low.max() < high.min() or high.max() < low.min() for low, high in sides)


def _clipped_scores(X: Array) -> Array:
    """Standardised columns, cut at the tails so that no single value passes for a label's mean."""
    with np.errstate(all="ignore"):
        X = np.where(np.isfinite(X), X, np.nan)
        X /= np.fmax.reduce(np.abs(X))
        X = np.nan_to_num(X - np.nansum(X, axis=0) / np.sum(~np.isnan(X), axis=0))
        X = np.nan_to_num(X / X.std(axis=0)).clip(-3, 3)
    return X - X.mean(axis=0)


def _misfit(means: Array, counts: Array) -> float:
    fits = [isotonic_regression(means, weights=counts, increasing=up).x for up in (True, False)]
    if len(means) > 3:
        places = np.arange(len(means))
        fits.append(np.polyval(np.polyfit(places, means, 2, w=np.sqrt(counts)), places))
    return float(min(counts @ (means - fit) ** 2 for fit in fits))
