"""The joint distribution of all inputs: marginals tied together by a normal copula."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from ..core import (
    Array,
    Sampling,
    Stored,
    Table,
    bad_option,
    cached_property,
    default_names,
    first_few,
)
from ._marginals import ROUNDING, Marginal, WithMissing, as_marginal, normal_scores


def multiply_rows(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, each row rounded alike however many there are, which BLAS does not do."""
    return np.einsum("ni,ij->nj", np.ascontiguousarray(rows), np.ascontiguousarray(matrix))


@dataclass(frozen=True)
class Joint(Stored):
    """Works on float matrices with categories as codes; `encode` and `decode` translate.

    Attributes
    ----------
    marginals : list
    names : ndarray or None
    correlation : ndarray or None
        Of the normal scores. None stands for independent inputs.
    misfit : tuple of int
        If it was learned from a sample, the columns whose dependence there it misdescribes.
    """

    marginals: Sequence[Marginal]
    names: Array | None = None
    correlation: Array | None = None
    misfit: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.marginals)

    def __repr__(self) -> str:
        return f"<Joint of {len(self)} inputs, {len(self.dependent_sets)} dependent set(s)>"

    @property
    def labels(self) -> Array:
        return default_names(len(self)) if self.names is None else self.names

    @property
    def normal_correlation(self) -> Array:
        return np.eye(len(self)) if self.correlation is None else self.correlation

    @cached_property
    def dependent_sets(self) -> list[Array]:
        """The sets of two or more columns that correlations link."""
        if self.correlation is None:
            return []
        numbers = connected_components(self.correlation != 0)[1]
        return [np.flatnonzero(numbers == s) for s in np.flatnonzero(np.bincount(numbers) > 1)]

    @cached_property
    def dependent(self) -> Array:
        """Whether each column depends on any other."""
        return np.isin(np.arange(len(self)), np.concatenate([[], *self.dependent_sets]))

    @cached_property
    def precision(self) -> Array:
        """The inverse of the correlation, exactly 0 between independent columns."""
        precision = np.eye(len(self))
        for columns in self.dependent_sets:
            square = np.ix_(columns, columns)
            precision[square] = np.linalg.inv(self.normal_correlation[square])
        return precision

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.normal_correlation[np.ix_(self.dependent, self.dependent)])

    def correlate(self, white: Array) -> Array:
        """Normal scores with this correlation, from independent ones."""
        scores = white.copy()
        if self.dependent_sets:
            scores[:, self.dependent] = multiply_rows(white[:, self.dependent], self._root.T)
        return scores

    def whiten(self, scores: Array) -> Array:
        """The inverse of `correlate`: each column less what the earlier ones say about it."""
        white = scores.copy()
        if self.dependent_sets:
            linked = scores[:, self.dependent].T
            solved = solve_triangular(self._root, linked, lower=True, check_finite=False)
            white[:, self.dependent] = solved.T
        return white

    def by_column(self, function: Callable[[Marginal, Array], Array], values: Array) -> Array:
        """Apply `function(marginal, column)` along the last axis. NaN stays NaN."""
        result = np.empty(values.shape)
        shared: dict[int, list[int]] = {}
        for j, marginal in enumerate(self.marginals):
            shared.setdefault(id(marginal), []).append(j)
        for columns in shared.values():
            result[..., columns] = function(self.marginals[columns[0]], values[..., columns])
        result[np.isnan(values)] = np.nan
        return result

    def to_normal(self, X: Array) -> Array:
        return self.by_column(lambda marginal, x: marginal.to_normal(x), X)

    def from_normal(self, scores: Array) -> Array:
        return self.by_column(lambda marginal, z: marginal.from_normal(z), scores)

    def from_unit(self, points: Array) -> Array:
        """Inputs with this distribution, from independent uniform numbers."""
        if self.dependent_sets:
            points = np.where(self.dependent, self._through_copula(points, self.correlate), points)
        return self.by_column(lambda marginal, u: marginal.quantile(u), points)

    def to_unit(self, X: Array) -> Array:
        """The inverse of `from_unit`."""
        points = self.by_column(lambda marginal, x: marginal.to_unit(x), X)
        if self.dependent_sets:
            points = np.where(self.dependent, self._through_copula(points, self.whiten), points)
        return points

    @staticmethod
    def _through_copula(points: Array, mix: Callable[[Array], Array]) -> Array:
        return ndtr(mix(normal_scores(points)).clip(-8, 8))

    def take(self, columns: Sequence[int]) -> "Joint":
        """The distribution of these columns, in this order."""
        order = list(columns)
        return Joint(
            [self.marginals[j] for j in order],
            None if self.names is None else self.names[order],
            None if self.correlation is None else self.correlation[np.ix_(order, order)],
            tuple(place for place, j in enumerate(order) if j in self.misfit),
        )

    def aligned(self, names: Array | None, n_columns: int, owner: str = "X") -> "Joint":
        """This distribution in the order of another object's columns, matched by name."""
        if n_columns != len(self):
            raise ValueError(
                f"{owner} has {n_columns} features, but there are {len(self)} distributions. "
                "Give one for each input, and no other column."
            )
        if names is None or self.names is None:
            return replace(self, names=self.names if names is None else names)
        place = {name: j for j, name in enumerate(self.names)}
        unknown = [name for name in names if name not in place]
        if unknown:
            raise ValueError(
                f"{owner} has the column(s) {first_few(unknown)}, and the distributions are named "
                f"{first_few(self.names, 10)}. Use the same names, or give them as a list."
            )
        return self.take([place[name] for name in names])

    def encode(self, table: Table, *, unknown_as_missing: bool = False) -> Array:
        """A table's values as a matrix, with these marginals' codes for the categories."""
        X = table.to_matrix()
        for j, (marginal, label) in enumerate(zip(self.marginals, self.labels, strict=True)):
            levels, present = table.levels(j), ~np.isnan(X[:, j])
            if levels is None and marginal.categories is None:
                continue
            if levels is None:
                levels, codes = np.unique(X[present, j], return_inverse=True)
            else:
                codes = X[present, j].astype(np.intp)
            values = _level_values(levels, marginal.categories, label)
            unknown = np.unique(codes[np.isnan(values)[codes]])
            if marginal.categories is not None and len(unknown) and not unknown_as_missing:
                raise ValueError(
                    f"Column {label!r} holds {first_few(levels[unknown])}, which its "
                    f"distribution does not have. Use only {first_few(marginal.categories, 10)}."
                )
            X[present, j] = values[codes]
        for j, marginal in enumerate(self.marginals):
            if marginal.missing_value is not None:
                X[np.isnan(table.column(j)), j] = marginal.missing_value
        return X

    def with_missing_of(self, table: Table, sampling: Sampling) -> "Joint":
        """Each column is missing as often as it is in this table."""
        marginals = list(self.marginals)
        for j in table.suspect_columns():
            share = float(np.average(np.isnan(table.column(j)), weights=sampling.weights))
            if 0 < share < 1 and marginals[j].missing_value is None:
                marginals[j] = WithMissing(marginals[j], share)
        return replace(self, marginals=marginals)

    def check_support(self, X: Array) -> None:
        """Refuse values that a given marginal cannot take."""
        for marginal, label, x in zip(self.marginals, self.labels, X.T, strict=True):
            if marginal.learned:
                continue
            outside = marginal.impossible(x)
            if outside.any():
                low, high = marginal.support
                raise ValueError(
                    f"Column {label!r} holds {first_few(np.unique(x[outside]), 3)}, outside its "
                    f"distribution's range of {low:g} to {high:g}. Check the distributions and "
                    "the order of the columns, or leave those rows out."
                )

    def decode_columns(self, X: Array) -> list[Array]:
        """Each column as the user knows it, with labels for the categories."""
        return list(map(_decoded, self.marginals, X.T))

    def decode(self, X: Array) -> Array:
        """A float array, or an object array if any input is a date or a word."""
        if any(m.time_type is not None for m in self.marginals):
            return np.array([column.astype(object) for column in self.decode_columns(X)]).T
        if all(m.categories is None and m.missing_value is None for m in self.marginals):
            return X
        columns = self.decode_columns(X)
        categorical = (m.categories for m in self.marginals if m.categories is not None)
        labels = (label for categories in categorical for label in categories)
        numeric = all(isinstance(label, Number | np.bool_) for label in labels)
        return np.array(columns, dtype=np.float64 if numeric else object).T


def _decoded(marginal: Marginal, x: Array) -> Array:
    if marginal.time_type is not None:
        return x.astype(marginal.time_type)
    if marginal.categories is None:
        return (
            x
            if marginal.missing_value is None
            else np.where(x == marginal.missing_value, np.nan, x)
        )
    missing = np.isnan(x)
    labels = marginal.categories[np.where(missing, 0, x).astype(np.intp)]
    return np.where(missing, np.nan, labels.astype(object)) if missing.any() else labels


def _level_values(levels: Array, categories: Array | None, label: str) -> Array:
    """What each distinct value of a column stands for: a number, a category's code, or NaN."""
    if categories is None:
        try:
            return levels.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Column {label!r} holds text ({first_few(levels, 3)}), but its distribution is "
                "numeric. Replace the text by numbers, or give the column a Categorical."
            ) from error
    known = {key: code for code, c in enumerate(categories.tolist()) for key in (str(c), c)}
    if levels.dtype.kind == "f":
        # A column of text that spells numbers has been read as those.
        for code, category in enumerate(categories.tolist()):
            with suppress(TypeError, ValueError):
                known.setdefault(float(category), code)
    codes = np.array([known.get(v, known.get(str(v), np.nan)) for v in levels.tolist()], float)
    if levels.dtype.kind == categories.dtype.kind == "f":  # A file may have rounded them.
        for place in np.flatnonzero(np.isnan(codes)):
            close = np.isclose(categories, levels[place], rtol=ROUNDING, atol=0)
            codes[place] = close.argmax() if close.any() else np.nan
    return codes


def read_marginals(given: Any, option: str) -> Joint:
    """Independent inputs from a list of distributions, or a dict of them by name."""
    named = isinstance(given, Mapping)
    if named and {"bounds", "names"} <= set(given) and isinstance(given["names"], list):
        raise TypeError(f"{option} is a SALib problem. Pass **from_salib(problem) instead.")
    if not (named or isinstance(given, list | tuple | np.ndarray)) or not len(given):
        raise bad_option(option, given, "a list of frozen scipy distributions, or a dict of them")
    names = np.array([str(name) for name in given], dtype=object) if named else None
    labels = default_names(len(given)) if names is None else names
    items = list(given.values() if named else given)
    read: dict[int, Marginal] = {}  # Inputs that share a distribution are transformed together.
    for item, label in zip(items, labels, strict=True):
        if id(item) not in read:
            read[id(item)] = as_marginal(item, label)
    return Joint([read[id(item)] for item in items], names)
