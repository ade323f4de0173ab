"""Estimates that no true Sobol' indices could be."""

from collections.abc import Callable

import numpy as np

from ...core import Array, Estimates

# Judgements: a reader takes a smaller excess for rounding, and so many standard errors are beyond
# chance even for the worst of many indices with skewed errors.
_FAR, _BEYOND_CHANCE = 0.05, 4.0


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


def range_notes(
    estimates: Estimates,
    resample: Callable[[], Estimates],
    inputs: Array,
    outputs: Array,
    independent: bool,
) -> list[str]:
    """Say whether sampling error explains the worst of them."""
    excesses = _excesses(dict(estimates.indices), independent)
    if not any((excess > _FAR).any() for excess in excesses.values()):
        return []
    found = []
    for text, replicates in _excesses(dict(resample().indices), independent).items():
        for output, column in np.argwhere(excesses[text] > _FAR):
            excess, drawn = excesses[text][output, column], replicates[:, output, column]
            error = drawn[np.isfinite(drawn)].std() if np.isfinite(drawn).any() else np.inf
            subject = repr(inputs[column]) + f" for {outputs[output]!r}" * (len(outputs) > 1)
            found.append((excess / max(error, 1e-12), f"{text.format(subject)} by {excess:.2f}"))
    errors, text = max(found)
    text += f", which no true value can be{' (there are more such)' * (len(found) > 1)}."
    if errors < _BEYOND_CHANCE:
        return [f"{text} Sampling error explains that, and more base points would mend it."]
    return [
        f"{text} Sampling error does not explain that. Check that each output stands by its own "
        "row, that the distributions are those of the design, and that no output is a failure code."
    ]
