"""Choose between a polynomial and boosted trees by their error on rows that they did not see."""

from dataclasses import dataclass

import numpy as np

from ..core import Array
from ._residuals import DECISIVE_ROWS, has_learned
from ._runs import TrainingRuns, explained_shares, folds, others, squared_errors
from ._separate import Fitted, Separate
from ._trees import Trees
from .chaos import DEGREES, Basis, Chaos, Rows

# Trees come nowhere near this R² on a model that a polynomial fits so well, and no prior matches
# noise so closely from this many rows, so nothing needs to be held out.
_EXCELLENT, _FEWEST_TRUSTED = 0.995, 50
# By convention a fifth is held out at a time, until so many rows have been, or more in doubt.
_FOLDS, _HELD_OUT_ROWS = 5, 100
# From so many rows on, a row has next to no say in the prior, so leaving it out of the regression
# is enough. The second limits the work of that.
_MANY_ROWS, _MOST_HELD_OUT = 4000, 4096
# Judgements: with fewer rows a polynomial leaves trees nothing to learn from, and a smaller share
# of the variance is not worth the loss of exact indices.
_FEWEST_FOR_BOTH, _LEAST_GAIN = 500, 0.003


@dataclass(frozen=True)
class Choice:
    """A surrogate of all runs, and some held-out outputs with its predictions and their weights."""

    fitted: Chaos | Trees
    held_out: tuple[Array, Array, Array]


def fit_chaos(runs: TrainingRuns, basis: Basis | None = None) -> Chaos:
    basis = Basis(runs.joint.marginals, DEGREES) if basis is None else basis
    return Chaos.fit(Rows(basis, runs.X, runs.Y, runs.weights))


def choose_surrogate(runs: TrainingRuns) -> Choice:
    """The polynomial, whose indices are exact, unless trees are better by a standard error."""
    chaos, independent = fit_chaos(runs), runs.sampling.groups is None
    if independent and len(runs) >= _FEWEST_TRUSTED:
        left_out = runs.left_out(chaos)
        if explained_shares(*left_out).min() > _EXCELLENT:
            return Choice(chaos, left_out)
    tested: list[int] = []
    predictions = []
    for fold in folds(len(runs), runs.sampling, _FOLDS, seed=0):
        rows = fold[:: -(-len(fold) // _MOST_HELD_OUT)]
        seen, X = runs.take(others(len(runs), rows if independent else fold)), runs.X[rows]
        if independent and len(runs) >= _MANY_ROWS:
            start, by_chaos = chaos, runs.left_out(chaos, rows)[1]
        else:
            by_chaos = (start := chaos.refitted(seen.X, seen.Y, seen.weights)).predict(X)
        found = [by_chaos, Trees.fit(seen).predict(X)]
        if len(runs) >= _FEWEST_FOR_BOTH:
            found.append(Trees.fit(seen, start).predict(X) + (by_chaos - start.predict(X)))
        predictions.append(found)
        tested += rows.tolist()
        held_out = [(runs.Y[tested], each, runs.weights[tested]) for each in np.hstack(predictions)]
        explained = max(explained_shares(*each).mean() for each in held_out)
        is_clear = has_learned(explained, len(tested) / runs.sampling.worst_inflation)
        if len(tested) >= (_HELD_OUT_ROWS if is_clear else DECISIVE_ROWS):
            break
    errors = np.array([squared_errors(*each).mean(axis=1) for each in held_out])
    gains = errors[0] - errors[best := int(errors.sum(axis=1).argmin())]
    if gains.sum() > max(gains.std() * np.sqrt(len(gains)), _LEAST_GAIN):
        return Choice(Trees.fit(runs, chaos if best == 2 else None), held_out[best])
    return Choice(chaos, held_out[0])


def fit_like(fitted: Fitted, runs: TrainingRuns, *, same_codes: bool) -> Fitted:
    """The same kind of surrogate, of some of its runs. They may have gaps."""
    if not isinstance(fitted, Separate):
        return _refitted(fitted, runs.complete(), same_codes)
    both = zip(fitted.parts, fitted.members, strict=True)
    parts = [_refitted(part, runs.complete(own), same_codes) for part, own in both]
    return Separate(parts, fitted.members)


def _refitted(fitted: Chaos | Trees, runs: TrainingRuns, same_codes: bool) -> Chaos | Trees:
    chaos = fitted if isinstance(fitted, Chaos) else fitted.start
    if chaos is not None:
        chaos = chaos.refitted(runs.X, runs.Y, runs.weights) if same_codes else fit_chaos(runs)
    return chaos if isinstance(fitted, Chaos) and chaos else Trees.fit(runs, chaos)
