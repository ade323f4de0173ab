"""The model-based measures that `--method` names."""

from collections.abc import Mapping
from typing import Any

from ..model_based import DGSM, Morris, ShapleyEffects, Sobol, SobolDecomposition

METHODS = {
    "sobol": Sobol,
    "decomposition": SobolDecomposition,
    "shapley": ShapleyEffects,
    "morris": Morris,
    "dgsm": DGSM,
    "sample": Sobol,
}
# Enough for a surrogate of a smooth model of ten or twenty inputs.
SAMPLE_RUNS = 200


def make_measure(method: str, arguments: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """The measure for runs that are made elsewhere, with those of `options` that the user gave."""
    measure = METHODS[method]("precomputed")
    if method == "sample":  # whose pairs cost no run
        independent = isinstance(arguments.get("distributions"), Mapping)
        measure = Sobol(second_order=independent, random_state=0)
    given = {name: value for name, value in {**arguments, **options}.items() if value is not None}
    for name in given.keys() - measure.get_params().keys():
        flag = "groups" if name == "feature_groups" else "--" + name.replace("_", "-")
        raise ValueError(
            f"The method {method} does not take {flag}. Leave that out, or choose another method."
        )
    return measure.set_params(**given)
