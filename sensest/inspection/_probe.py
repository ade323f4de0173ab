"""Call a model on real rows, with some columns taken from other real rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..core import (
    Array,
    Caching,
    Sampling,
    Table,
    as_container,
    as_frame,
    cached_property,
    count_rows,
    default_names,
    first_few,
    read_any_table,
    row_index,
    some_rows,
    take_rows,
    warn,
)
from ..designs import Inputs
from ..execution import Response, as_outputs, check_model, column_names, is_estimator
from ..model_based import EstimatorModel, SurrogateModel
from ..surrogates import Fitted, Scale

# Rows of one call: enough to hide what a pipeline spends on any call.
_BATCH_ROWS = 16_384
# A column identifies the rows if it has nine values for ten distinct rows, and those are too many
# to be the levels of a category.
_IDENTIFIED, _FEWEST_POINTS = 0.9, 20

#: Some rows, and the row from which each takes the swapped columns: one for all, or one for each.
Swap = tuple[Array, Array]


def as_function(model: Any, response_method: str) -> Callable[[Any], Any]:
    """A function as it is, and a fitted estimator's response."""
    if not is_estimator(model):
        if not callable(model) or isinstance(model, type):
            raise TypeError(f"model must be a fitted estimator or a function; got {model!r}.")
        return model
    check_is_fitted(model)
    check_model(model, response_method)
    return Response(model, response_method)


def swapped(X: Any, columns: Sequence[int], rows: Array, donors: Array) -> Any:
    """A new container of the same kind and dtypes."""
    taken = take_rows(X, rows)
    if isinstance(X, np.ndarray):
        taken[:, columns] = X[donors, columns]
    elif row_index(X) is not None:
        for j, own in zip(columns, donors.T, strict=True):
            taken.isetitem(j, X.iloc[own, j].reset_index(drop=True))
    else:
        given = as_frame(X)
        series = [given[:, int(j)][own.copy()] for j, own in zip(columns, donors.T, strict=True)]
        return as_frame(taken).with_columns(series).to_native()
    return taken


@dataclass(frozen=True)
class Probe(Caching):
    """`table` has the rows of `X` as numbers, and `standard` the outputs with variance 1."""

    model: Callable[[Any], Any]
    X: Any
    table: Table
    sampling: Sampling
    scale: Scale
    standard: Array
    output_names: Array

    @classmethod
    def of(
        cls, model: Callable[[Any], Any], X: Any, sampling: Sampling, table: Table | None = None
    ) -> "Probe":
        X, n_rows = as_container(X), count_rows(X)
        returned = model(take_rows(X, np.arange(n_rows)))
        outputs = as_outputs(returned, n_rows, vectorized=True)
        failed = ~np.isfinite(outputs).all(axis=1)
        if failed.any():
            raise ValueError(
                f"The model gave NaN or inf for {failed.sum()} of {n_rows} rows of X. Repair it, "
                'or leave those rows out; nan_policy="omit" drops the incomplete rows.'
            )
        names = column_names(returned)
        table = read_any_table(X) if table is None else table
        # A series that was computed from a column keeps that column's name.
        if names is None or set(names) & set(table.labels):
            names = default_names(outputs.shape[1], "y")
        if isinstance(model, Response):
            names = model.output_names(names)
        scale = Scale.of(outputs, sampling.row_weights(n_rows), log=False)
        return cls(model, X, table, sampling, scale, scale.forward(outputs), names)

    @classmethod
    def of_trained(
        cls, model: EstimatorModel | SurrogateModel, most_rows: int | None, rng: np.random.Generator
    ) -> "Probe":
        """On some of the rows that the model has learned from, and can read."""
        some = model.training.take(some_rows(len(model.training), most_rows, rng))
        if not model.is_surrogate:
            probe = cls.of(model.function, some.X, some.sampling)
        else:
            encoded = model.encode(some.X)
            complete = np.flatnonzero(~np.isnan(encoded).any(axis=1))
            some = some.take(complete)
            probe = cls.of(model.function, encoded[complete], some.sampling, some.X)
        names = model.output_names
        if names is None or len(names) != len(probe.output_names):
            return probe
        return replace(probe, output_names=names)

    @classmethod
    def of_drawn(cls, model: EstimatorModel | SurrogateModel, inputs: Inputs, X: Array) -> "Probe":
        """On encoded rows that were drawn from the inputs' law."""
        return cls.of(model.function, X if model.is_surrogate else inputs.present(X), Sampling())

    def __len__(self) -> int:
        return len(self.standard)

    @property
    def weights(self) -> Array:
        return self.sampling.row_weights(len(self))

    def predictions(self) -> Array:
        """On the rows as they are, in the outputs' own units."""
        return as_outputs(self.model(take_rows(self.X, np.arange(len(self)))), len(self), True)

    def with_repeats_grouped(self) -> "Probe":
        """A row's copy would be the row most like it, and make every total 0.

        That is right where rows agree by chance, as on a few levels. It is not where one column's
        value tells the whole row.
        """
        if self.sampling.groups is not None:
            return self
        matrix = np.ascontiguousarray(self.table.to_matrix())
        points = np.unique(matrix.view(f"V{matrix[0].nbytes}").ravel(), return_inverse=True)[1]
        n_points, n_values = points.max() + 1, max(len(np.unique(x)) for x in matrix.T)
        if not _FEWEST_POINTS <= n_points < min(len(self), n_values / _IDENTIFIED):
            return self
        return replace(self, sampling=Sampling.of(self.sampling.weights, points))

    @cached_property
    def _swapping(self) -> Callable[[Sequence[int], Array, Array], Any]:
        if isinstance(self.model, Fitted):
            return self.model.swapping(self.X)
        return lambda columns, rows, donors: self.model(swapped(self.X, columns, rows, donors))

    @cached_property
    def _unswapped(self) -> Array:
        """The standardised outputs, rounded as those of a swap are."""
        if not isinstance(self.model, Fitted):
            return self.standard
        rows = np.arange(len(self))
        return self.scale.forward(self._swapping([], rows, np.empty((len(rows), 0), dtype=np.intp)))

    def changes(self, columns: Sequence[int], swaps: Sequence[Swap]) -> Iterator[Array]:
        """For each swap, what it adds to its rows' standardised outputs; NaN for a failure."""
        per_call = max(_BATCH_ROWS // max(len(rows) for rows, _ in swaps), 1)
        for start in range(0, len(swaps), per_call):
            batch = swaps[start : start + per_call]
            rows, donors = (np.concatenate(part) for part in zip(*batch, strict=True))
            donors = np.broadcast_to(donors.reshape(len(rows), -1), (len(rows), len(columns)))
            found = as_outputs(self._swapping(list(columns), rows, donors), len(rows), True)
            changes = self.scale.forward(found) - self._unswapped[rows]
            # A model may round the same row differently in another batch.
            sizes = np.abs(self.scale.forward(0 * self.scale.centres)) + np.abs(self.standard[rows])
            changes[np.abs(changes) <= 8 * np.finfo(float).eps * (1 + sizes)] = 0
            changes[~np.isfinite(changes)] = np.nan
            yield from np.split(changes, np.cumsum([len(rows) for rows, _ in batch])[:-1])

    def report_failures(self, shares: Array, columns: Sequence[Sequence[int]]) -> None:
        """`shares` has, for each set of columns, the share of its swaps that failed."""
        names = np.array([" & ".join(self.table.labels[list(own)]) for own in columns])
        hopeless = names[shares > 0.5]
        if len(hopeless):
            raise ValueError(
                f"The model gives NaN or inf on most rows that take {first_few(hopeless)} from "
                "another row. Join the columns that must go together in feature_groups."
            )
        if shares.any():
            warn(
                "failed_runs",
                f"The model gave NaN or inf on up to {shares.max():.1%} of the rows that took "
                f"{first_few(names[shares > 0])} from another row. The results are those of the "
                "other swaps, on which it has a value.",
                "corrected",
                columns=names[shares > 0],
            )
