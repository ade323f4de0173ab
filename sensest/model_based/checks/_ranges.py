"""Estimates that no true Sobol' indices could be."""

from collections.abc import Callable

import numpy as np

from ...core import Array, Estimates, note, refuse
from ...execution import Runs

# Judgements: a reader takes a smaller excess for rounding, and so many standard errors are beyond
# chance even for the worst of many indices with skewed errors.
_FAR, _BEYOND_CHANCE = 0.05, 6.0
# A judgement: fewer base points give no standard error to refuse by.
_FEWEST_POINTS = 32


def _excesses(indices: dict[str, Array], independent: bool) -> dict[str, Array]:
    excesses = {}
    words = {"first_order": "first-order index", "total_order": "total index"}
    for name in [name for name in words if name in indices] or ["importances"]:
        excesses[f"The {words.get(name, 'effect')} of {{}} is below 0"] = -indices[name]
        excesses[f"The {words.get(name, 'effect')} of {{}} is above 1"] = indices[name] - 1
    if independent and "first_order" in indices:
        gap = indices["first_order"] - indices["total_order"]
        excesses["The first-order index of {} is above its total"] = gap
    return excesses


def check_ranges(
    estimates: Estimates, runs: Runs, resample: Callable[[], Estimates] | None
) -> None:
    """Name the worst of them. With `resample`, refuse one that sampling error does not explain."""
    independent = not runs.inputs.linked_columns
    excesses = _excesses(dict(estimates.indices), independent)
    sizes = np.array(list(excesses.values()))
    if sizes.max() <= _FAR:
        return
    is_beyond = np.zeros(sizes.shape, dtype=bool)
    if resample is not None and runs.design.n_base >= _FEWEST_POINTS:
        drawn = np.array(list(_excesses(dict(resample().indices), independent).values()))
        errors = np.ma.masked_invalid(drawn).std(axis=1).filled(np.inf)
        is_beyond = sizes > np.maximum(_FAR, _BEYOND_CHANCE * errors)
    worst = np.where(is_beyond, sizes, 0) if is_beyond.any() else sizes
    kind, output, column = np.unravel_index(worst.argmax(), worst.shape)
    label, name = runs.inputs.joint.labels[column], runs.names[output]
    subject = f"{label!r} for {name!r}" if len(runs.names) > 1 else repr(label)
    text = f"{list(excesses)[kind].format(subject)} by {worst.max():.2f}, as no true value is."
    if is_beyond.any():
        refuse(
            "misaligned",
            f"{text} Sampling error does not explain that. Check that each output stands by its "
            "own row, and that the distributions are those of the design.",
            columns=[label],
            outputs=[name],
        )
    else:
        message = f"{text} That is sampling error, which more base points would mend."
        note("few_rows", message, columns=[label], outputs=[name])
