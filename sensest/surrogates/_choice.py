"""The automatic surrogate: a polynomial, boosted trees or a Gaussian process, by held-out error.

`choose_surrogate` makes the choice. Whatever it gives is `Fitted`, and has `predict`, `expect` and
`swapping` for encoded rows. `fit_like` fits the same kind to other runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Array
from ._chaos import Chaos, SwapPredictor, rows_to_test
from ._process import MOST_RUNS, Bounds, Process
from ._residuals import DECISIVE_ROWS, PLAIN_FIT, has_learned
from ._runs import HeldOut, TrainingRuns, explained_shares, folds, others, squared_errors
from ._trees import MOST_MODELS, Trees

# Trees come nowhere near this leave-one-out R² on a model that a polynomial fits so well, and no
# prior matches noise so closely from this many rows.
_EXCELLENT, _FEWEST_TRUSTED = 0.995, 50
# If many runs share y's lowest or highest value, a Gaussian process can follow that edge better
# still. It is then tried unless the polynomial reaches this R².
_EXACT = 0.9999
# A smaller gain in R² is not worth the loss of exact indices.
_LEAST_GAIN = 0.003
# Folds are held out until R² has this standard error, on between so many rows.
_PRECISE, _HELD_OUT_ROWS = 0.02, (100, 2000)
# From the first number of rows on, no single row moves the prior, so the polynomial's leave-one-out
# errors serve as held-out ones with no refit. The second number caps the rows tested in a fold.
_MANY_ROWS, _LARGEST_FOLD = 4000, 4096
# With fewer rows, a polynomial leaves trees nothing to learn from.
_FEWEST_FOR_BOTH = 500
# Shallow trees beat no fit that has a higher R², and none of fewer rows.
_NOISY, _FEWEST_FOR_SHALLOW = 0.8, 200
# A polynomial may pass the range of the runs by that range again. It may go further in proportion
# as its held-out error falls below this share of the output's standard deviation.
_SMALL_ERROR = 0.05


def choose_surrogate(runs: TrainingRuns) -> tuple["Fitted", Array, HeldOut]:
    """The polynomial, whose indices are exact, unless another is better by a standard error.

    It has no such head start for noisy classes, or against a process on an output with an edge.
    The rows that were held out come with it, and what was predicted for them.
    """
    chaos, outputs = Chaos.fit(runs), np.arange(runs.Y.shape[1])
    tries_process, doubtful = _suits_a_process(runs), outputs
    if runs.sampling.groups is None and len(runs) >= _FEWEST_TRUSTED:
        tested = rows_to_test(len(runs))
        left_out = chaos.left_out(runs, tested)
        has_bounds = [tries_process and Bounds.of(y).exist for y in runs.Y.T]
        doubtful = outputs[explained_shares(*left_out) <= np.where(has_bounds, _EXACT, _EXCELLENT)]
        if not len(doubtful):
            return _limited(chaos, runs, left_out), tested, left_out
    # Outputs that share a prior stay together, so that each part keeps whole polynomials.
    for together in chaos.members:
        if np.isin(together, doubtful).any():
            doubtful = np.union1d(doubtful, together)
    own = runs.complete(doubtful.tolist())
    tested, held_out = _cross_validate(own, chaos.of_outputs(doubtful), tries_process)
    by_process = held_out.pop("process", None)
    kind = _best_kind(own, held_out)
    places = [] if by_process is None else _better_by_process(own, held_out[kind], by_process)
    switched = doubtful[places]

    Y, weights = runs.Y[tested], runs.weights[tested]
    predicted = Y.copy() if len(doubtful) == len(outputs) else chaos.left_out(runs, tested)[1]
    predicted[:, doubtful] = held_out["chaos"][1]
    chaos = _limited(chaos, runs, (Y, predicted, weights))
    predicted[:, doubtful] = held_out[kind][1]
    if by_process is not None:
        predicted[:, switched] = by_process[1][:, places]

    parts: list[Fitted] = [Process.fit(runs.complete([j])) for j in switched]
    members = [[j] for j in switched.tolist()]
    boosted = np.empty(0, dtype=int) if kind == "chaos" else np.setdiff1d(doubtful, switched)
    if len(boosted):
        start = None if kind == "trees" else chaos.of_outputs(boosted)
        parts.append(Trees.fit(runs.complete(boosted.tolist()), start, shallow=kind == "mean"))
        members.append(boosted.tolist())
    smooth = np.setdiff1d(outputs, np.r_[switched, boosted])
    if len(smooth):
        parts.append(chaos.of_outputs(smooth))
        members.append(smooth.tolist())
    fitted = parts[0] if len(parts) == 1 else Separate(parts, members)
    return fitted, tested, (Y, predicted, weights)


def _limited(chaos: Chaos, runs: TrainingRuns, held_out: HeldOut) -> Chaos:
    """The same polynomial, with its predictions kept near the range of the runs."""
    errors = np.sqrt(squared_errors(*held_out).sum(axis=0)).clip(1e-9, _SMALL_ERROR)
    margins = np.ptp(runs.Y, axis=0) * _SMALL_ERROR / errors
    return replace(chaos, limits=(runs.Y.min(axis=0) - margins, runs.Y.max(axis=0) + margins))


def _best_kind(runs: TrainingRuns, held_out: dict[str, HeldOut]) -> str:
    """Of the candidates that serve all outputs at once."""
    errors = {kind: squared_errors(*own).mean(axis=1) for kind, own in held_out.items()}
    best = min(errors, key=lambda kind: errors[kind].sum())
    # Chances level off at 0 and 1, so for noisy classes a polynomial has no special claim.
    is_noisy_class = "mean" in errors and np.isin(runs.Y, (0, 1)).all()
    margin = 0 if is_noisy_class else 1
    return best if _is_better(errors[best], errors["chaos"], runs, margin) else "chaos"


def _better_by_process(runs: TrainingRuns, so_far: HeldOut, by_process: HeldOut) -> list[int]:
    """The outputs that get a process. It alone keeps an edge sharp, so there a near tie will do."""
    better, both = [], zip(squared_errors(*by_process).T, squared_errors(*so_far).T, strict=True)
    for j, (own, rivals) in enumerate(both):
        has_edge = Bounds.of(runs.Y[:, j]).exist and 1 - own.sum() >= PLAIN_FIT
        if _is_better(own, rivals, runs, -1 if has_edge else 1):
            better.append(j)
    return better


def _is_better(errors: Array, rivals: Array, runs: TrainingRuns, margin: int) -> bool:
    """Whether R² is higher by `margin` standard errors, from each row's part in 1 - R²."""
    gains = rivals - errors
    # One wild prediction makes the standard error as large as the gain, and must not excuse itself.
    n_held_out = len(gains) / runs.sampling.worst_inflation
    if rivals.sum() >= 1 and has_learned(1 - errors.sum(), n_held_out):
        return True
    needed = margin * _standard_error(gains)
    return bool(gains.sum() > (needed if margin < 0 else max(needed, _LEAST_GAIN)))


def _suits_a_process(runs: TrainingRuns) -> bool:
    """Of a long table it sees a part, which is enough only where runs at a bound say little."""
    if runs.Y.shape[1] > MOST_MODELS:
        return False
    return len(runs) <= MOST_RUNS or any(Bounds.of(y).exist for y in runs.Y.T)


def _cross_validate(
    runs: TrainingRuns, chaos: Chaos, tries_process: bool
) -> tuple[Array, dict[str, HeldOut]]:
    """Hold out one fifth after another, until the best candidate's R² is known well enough.

    The candidates are the "chaos", for a smooth model; "trees", for steps; "both", which is trees
    on what the chaos leaves; for a noisy y the "mean" of the chaos and of shallow trees; and a
    "process" for each output, for kinks, floors and verdicts. It returns the tested rows too.
    """
    is_independent, is_noisy = runs.sampling.groups is None, False
    tested: list[int] = []
    processes: list[Any] = [None] * runs.Y.shape[1]
    predictions: dict[str, list[Array]] = {}
    for fold in folds(len(runs), runs.sampling, 5, seed=0):
        rows = fold[:: -(-len(fold) // _LARGEST_FOLD)]
        seen = runs.take(others(len(runs), rows if is_independent else fold))
        X, Y, weights = runs.X[rows], runs.Y[rows], runs.weights[rows]
        if is_independent and len(runs) >= _MANY_ROWS:
            start, by_chaos = chaos, chaos.left_out(runs, rows)[1]
        else:
            start = chaos.refitted(seen)
            by_chaos = start.predict(X)
        found = {"chaos": by_chaos, "trees": Trees.fit(seen).predict(X)}
        if len(runs) >= _FEWEST_FOR_BOTH:
            found["both"] = Trees.fit(seen, start).predict(X) + (by_chaos - start.predict(X))
        if not tested and len(runs) >= _FEWEST_FOR_SHALLOW:
            scores = [explained_shares(Y, own, weights).mean() for own in found.values()]
            is_noisy = max(scores) < _NOISY
        if is_noisy:
            found["mean"] = (Trees.fit(seen, shallow=True).predict(X) + by_chaos) / 2
        if tries_process:
            # Of a long table, the search sees few rows, so each fold goes on from the last.
            starts = processes if len(runs) > MOST_RUNS else [None] * Y.shape[1]
            processes = [Process.fit(seen.complete([j]), like) for j, like in enumerate(starts)]
            found["process"] = np.hstack([process.expect(X) for process in processes])
        tested += rows.tolist()
        held_out = {}
        for kind, own in found.items():
            predictions.setdefault(kind, []).append(own)
            held_out[kind] = runs.Y[tested], np.vstack(predictions[kind]), runs.weights[tested]
        errors = min((squared_errors(*own).mean(axis=1) for own in held_out.values()), key=np.sum)
        if _is_settled(errors, runs.sampling.worst_inflation):
            break
    return np.array(tested), held_out


def _standard_error(terms: Array) -> float:
    """The standard error of their sum."""
    return float(terms.std() * np.sqrt(len(terms)))


def _is_settled(errors: Array, inflation: float) -> bool:
    """Whether enough rows were held out, given each one's part in 1 - R²."""
    if not has_learned(1 - errors.sum(), len(errors) / inflation):
        return len(errors) >= DECISIVE_ROWS
    fewest, most = _HELD_OUT_ROWS
    return len(errors) >= most or (len(errors) >= fewest and _standard_error(errors) <= _PRECISE)


@dataclass(frozen=True)
class Separate:
    """Surrogates of different kinds or rows. `members` lists each part's outputs."""

    parts: Sequence["Fitted"]
    members: Sequence[Sequence[int]]

    def _joined(self, by_part: list[Array]) -> Array:
        return np.hstack(by_part)[:, np.argsort(np.concatenate(self.members))]

    def predict(self, X: Array) -> Array:
        return self._joined([part.predict(X) for part in self.parts])

    __call__ = predict

    def expect(self, X: Array) -> Array:
        return self._joined([part.expect(X) for part in self.parts])

    def swapping(self, X: Array) -> SwapPredictor:
        by_part = [part.swapping(X) for part in self.parts]
        return lambda *swap: self._joined([predict(*swap) for predict in by_part])


#: Whatever can stand in for a table's model.
Fitted = Chaos | Trees | Process | Separate


def processes_of(fitted: Fitted) -> dict[int, Process]:
    """The outputs that have a process, by number."""
    if not isinstance(fitted, Separate):
        return {0: fitted} if isinstance(fitted, Process) else {}
    both = zip(fitted.parts, fitted.members, strict=True)
    return {own[j]: process for part, own in both for j, process in processes_of(part).items()}


def fit_like(fitted: Fitted, runs: TrainingRuns, *, keeps_basis: bool) -> Fitted:
    """The same kind of surrogate, of some of its runs. They may have missing values."""
    if isinstance(fitted, Separate):
        parts = [
            fit_like(part, replace(runs, Y=runs.Y[:, own]), keeps_basis=keeps_basis)
            for part, own in zip(fitted.parts, fitted.members, strict=True)
        ]
        return Separate(parts, fitted.members)
    runs = runs.complete()

    def refit(chaos: Chaos) -> Chaos:
        return replace(
            chaos.refitted(runs) if keeps_basis else Chaos.fit(runs), limits=chaos.limits
        )

    if isinstance(fitted, Chaos):
        return refit(fitted)
    if isinstance(fitted, Process):
        return Process.fit(runs, like=fitted)
    return Trees.fit(runs, None if fitted.start is None else refit(fitted.start), fitted.shallow)
