"""The runs to make next, for a simulator that runs elsewhere."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from ..core import Array, bad_option, check_integer, frame_library, unwrap
from ..designs import FrameLayout
from ..distributions import Joint
from ..execution import is_automatic
from ..reliability import ReliabilitySensitivity
from ..surrogates import TrainingRuns, next_runs
from ._assisted import SurrogateAssisted

# The time of choosing grows with the cube of the runs that are chosen at once.
_MOST_SUGGESTED = 1000


def suggest_runs(measure: Any, n_runs: int) -> Any:
    """The rows whose runs would improve a fitted measure most.

    Run them, add them to the table, and fit again. Such runs are no sample of the inputs, so
    whatever analyses them needs the `distributions`, and anything else refuses them.

    Parameters
    ----------
    measure : fitted estimator
        A `Sobol`, `ShapleyEffects`, `SurrogateAssisted` or `ReliabilitySensitivity`, bare or in
        `Bootstrap`, that was given `distributions` and fitted to a table. A row whose output is
        NaN has failed or is still running, and no run is suggested near it.
    n_runs : int
        Up to 1,000. Several small batches tell more than one large one.

    Returns
    -------
    ndarray or data frame of shape (n_runs, n_features)
        A frame if the table had named columns. The same fit gives the same rows.

    See Also
    --------
    run_until_converged : Chooses and makes the runs, for a model that Python can call.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import Sobol, datasets, suggest_runs
    >>> problem = datasets.ishigami()
    >>> X, y = problem.sample(60, random_state=0)
    >>> sobol = Sobol(distributions=problem.marginals)
    >>> X = np.vstack([X, suggest_runs(sobol.fit(X, y), 24)])
    >>> sobol.fit(X, problem.function(X)).ranking_
    array([1, 2, 3, 4])
    """
    check_integer("n_runs", n_runs, 1)
    if n_runs > _MOST_SUGGESTED:
        raise bad_option("n_runs", n_runs, f"at most {_MOST_SUGGESTED:,} at a time")
    nesting = unwrap(measure, fitted=False)
    inner = nesting.measure
    is_known = isinstance(inner, ReliabilitySensitivity | SurrogateAssisted)
    if nesting.steps or not (
        is_known
        or (is_automatic(getattr(inner, "model", None)) and hasattr(inner, "distributions"))
    ):
        allowed = "a Sobol, ShapleyEffects, SurrogateAssisted or ReliabilitySensitivity of a table"
        raise bad_option("measure", measure, allowed)
    check_is_fitted(nesting.outermost)
    inner = unwrap(measure).measure
    if isinstance(inner, ReliabilitySensitivity):
        joint = _known(inner.distributions_)
        rows, names = inner.next_runs(n_runs)
    else:
        runs, names = _runs_of(inner)
        joint, rows = runs.joint, next_runs(runs, n_runs, seed=0)
    if names is None or not frame_library():
        return joint.decode(rows)
    return FrameLayout(list(names)).build(joint, rows)


def _known(joint: Joint | None) -> Joint:
    if joint is None or any(marginal.learned for marginal in joint.marginals):
        raise ValueError(
            "Chosen runs are no sample of the inputs, so their law could no longer be learned. "
            "Give the measure its distributions, and fit it again."
        )
    return joint


def _runs_of(measure: Any) -> tuple[TrainingRuns, Array | None]:
    """The runs that a measure's surrogate has learned from, and the names of their columns."""
    if isinstance(measure, SurrogateAssisted):
        emulator = measure.emulator
        joint = _known(None if emulator is None else emulator.joint)
        assert emulator is not None
        sample = emulator.table
    else:
        joint, sample = _known(measure.distributions_), measure.source.training.sample
    return TrainingRuns.of(joint, sample), sample.table.names
