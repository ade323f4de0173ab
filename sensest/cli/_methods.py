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
}


def make_measure(method: str, arguments: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """The precomputed measure, with those of `options` that the user gave."""
    measure = METHODS[method]("precomputed")
    given = {name: value for name, value in {**arguments, **options}.items() if value is not None}
    for name in given.keys() - measure.get_params().keys():
        flag = "groups" if name == "feature_groups" else "--" + name.replace("_", "-")
        raise ValueError(
            f"The method {method} does not take {flag}. Leave that out, or choose another method."
        )
    return measure.set_params(**given)
