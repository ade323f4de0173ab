"""A polynomial at rows that take some values from other rows, from the terms that this changes."""

from collections.abc import Sequence

import numpy as np

from ...core import Array, spans
from ._fitting import Fit
from ._terms import products


class SwappedFit:
    """Holds the polynomials of each input at the rows of X, which no swap has to compute again."""

    def __init__(self, fit: Fit, X: Array) -> None:
        self._fit, terms = fit, fit.posterior.terms
        used = sorted(set().union(*terms))
        places = {number: place for place, number in enumerate(used)}
        self._terms = [tuple(places[number] for number in term) for term in terms]
        self._columns = fit.basis.column_of[used]
        self._holds = fit.basis.orders(terms) > 0
        self._polynomials = np.empty((len(used), len(X)))
        self._parts = np.empty((2, len(X), len(fit.scale.centres)))
        for span in spans(len(X), 1024):
            found = fit.basis.at(X[span], fit.basis.columns_in(terms), fit.reach)[used]
            self._polynomials[:, span] = found
            self._parts[:, span] = self._sums(np.arange(len(terms)), products(self._terms, found))

    def _sums(self, terms: Array, values: Array) -> Array:
        """Of these terms' main effects, and of their interactions."""
        coefficients = self._fit.posterior.coefficients[terms]
        interacts = self._fit.interacts[terms, None]
        return np.array([values.T @ (coefficients * part) for part in (~interacts, interacts)])

    def predict(self, columns: Sequence[int], rows: Array, donors: Array) -> Array:
        """`donors` has, for each row and each of the columns, the row whose value it takes."""
        touched, parts = np.flatnonzero(self._holds[:, columns].any(axis=1)), self._parts[:, rows]
        needed = sorted(set().union(*(self._terms[t] for t in touched)))
        places = {number: place for place, number in enumerate(needed)}
        terms = [tuple(places[number] for number in self._terms[t]) for t in touched]
        source, owners = self._polynomials[needed], self._columns[needed]
        for span in spans(len(rows), 2048) if terms else ():
            before = source[:, rows[span]]
            after = before.copy()
            for column, own in zip(columns, donors[span].T, strict=True):
                after[owners == column] = source[owners == column][:, own]
            parts[:, span] += self._sums(touched, products(terms, after) - products(terms, before))
        limits = self._fit.limits
        return self._fit.mean(parts[0] + (parts[1] if limits is None else parts[1].clip(*limits)))
