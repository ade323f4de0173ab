"""Choose between a polynomial and boosted trees by their error on rows that they did not see."""

from dataclasses import dataclass

import numpy as np

from ..core import Array
from ._residuals import DECISIVE_ROWS, has_learned
from ._runs import TrainingRuns, explained_shares, folds, others, squared_errors
from ._separate import Fitted, Separate
from ._trees import Trees
from .chaos import DEGREES, Basis, Chaos, TermRows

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
# Judgements: more rows are held out while R² has a larger standard error, up to so many.
_PRECISE, _ENOUGH_ROWS = 0.02, 2000
# Judgements: shallow trees beat no fit that explains more than this, and none of fewer rows.
_NOISY, _FEWEST_FOR_SHALLOW = 0.8, 200


@dataclass(frozen=True)
class Choice:
    """A surrogate of all runs, and some held-out outputs with its predictions and their weights."""

    fitted: Chaos | Trees
    held_out: tuple[Array, Array, Array]


def fit_chaos(runs: TrainingRuns, basis: Basis | None = None) -> Chaos:
    basis = Basis(runs.joint.marginals, DEGREES) if basis is None else basis
    return Chaos.fit(TermRows(basis, runs.X, runs.Y, runs.weights))


def choose_surrogate(runs: TrainingRuns) -> Choice:
    """The polynomial, whose indices are exact, unless trees are better by a standard error."""
    chaos, independent = fit_chaos(runs), runs.sampling.groups is None
    if independent and len(runs) >= _FEWEST_TRUSTED:
        left_out = runs.left_out(chaos)
        if explained_shares(*left_out).min() > _EXCELLENT:
            return Choice(chaos, left_out)
    tested: list[int] = []
    predictions, is_noisy = [], False
    for fold in folds(len(runs), runs.sampling, _FOLDS, seed=0):
        rows = fold[:: -(-len(fold) // _MOST_HELD_OUT)]
        seen, X = runs.take(others(len(runs), rows if independent else fold)), runs.X[rows]
        if independent and len(runs) >= _MANY_ROWS:
            start, by_chaos = chaos, runs.left_out(chaos, rows)[1]
        else:
            by_chaos = (start := chaos.refitted(seen.X, seen.Y, seen.weights)).predict(X)
        found = {"chaos": by_chaos, "trees": Trees.fit(seen).predict(X)}
        if len(runs) >= _FEWEST_FOR_BOTH:
            found["both"] = Trees.fit(seen, start).predict(X) + (by_chaos - start.predict(X))
        if not tested:
            truth, weights = runs.Y[rows], runs.weights[rows]
            shares = [explained_shares(truth, each, weights).mean() for each in found.values()]
            is_noisy = len(runs) >= _FEWEST_FOR_SHALLOW and max(shares) < _NOISY
        if is_noisy:
            found["shallow"] = Trees.fit(seen, shallow=True).predict(X)
            found["mean"] = (found["shallow"] + by_chaos) / 2
        predictions.append(list(found.values()))
        tested += rows.tolist()
        held_out = [(runs.Y[tested], each, runs.weights[tested]) for each in np.hstack(predictions)]
        errors = np.array([squared_errors(*each).mean(axis=1) for each in held_out])
        best = int(errors.sum(axis=1).argmin())
        if _is_settled(errors[best], runs.sampling.worst_inflation):
            break
    gains, kind = errors[0] - errors[best], list(found)[best]
    # Chances level off at 0 and 1, so for noisy classes a polynomial has no special claim.
    doubt = 0 if is_noisy and np.isin(runs.Y, (0, 1)).all() else _standard_error(gains)
    if gains.sum() > max(doubt, _LEAST_GAIN):
        polynomial = chaos if kind in ("both", "mean") else None
        return Choice(Trees.fit(runs, polynomial, kind in ("shallow", "mean")), held_out[best])
    return Choice(chaos, held_out[0])


def _standard_error(terms: Array) -> float:
    """Of their sum."""
    return float(terms.std() * np.sqrt(len(terms)))


def _is_settled(errors: Array, inflation: float) -> bool:
    """Whether enough rows were held out, given each one's part in what is unexplained."""
    is_clear = has_learned(1 - errors.sum(), len(errors) / inflation)
    if len(errors) < (_HELD_OUT_ROWS if is_clear else DECISIVE_ROWS):
        return False
    return not is_clear or len(errors) >= _ENOUGH_ROWS or _standard_error(errors) <= _PRECISE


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
    if isinstance(fitted, Trees):
        return Trees.fit(runs, chaos, fitted.shallow)
    assert chaos is not None
    return chaos
