"""What a release promises, as plain values that a later version's can be compared with."""

import inspect
import io
import re
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import fields, is_dataclass
from importlib import import_module

import numpy as np
from scipy import stats

import sensest as s
from sensest.cli import main

DOCUMENTED = ("sensest", "sensest.datasets", "sensest.plotting", "sensest.cli")
#: What the reference shows of other modules.
ALSO_DOCUMENTED = {
    "sensest.surrogates": ("GradientBoosting", "SeparateSurrogates"),
    "sensest.core": ("ColumnMeasure", "Variable", "Score", "NullLaw", "Index", "Partition"),
    "sensest.given_data": ("PartitionMeasure", "Separation"),
}
METHODS = ("sobol", "decomposition", "shapley", "morris", "dgsm")
BEAM_SCRIPT = """echo run >> "$(dirname "$0")/calls.log"
awk -v load="$1" -v depth="$2" 'BEGIN { printf "sag=%.12g mass=%.12g\\n", load / depth, depth }'
"""
REPORT_ATTRIBUTES = (
    *("drivers", "notes", "doubts", "agreement", "n_runs", "fixable", "outputs", "record"),
    *("dependent_groups", "interactions", "effects"),
)


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def own_members(cls):
    """The public methods and properties that the package, and not a library, gives a class."""
    owners = [base for base in cls.__mro__ if base.__module__.startswith("sensest")]
    names = {name for base in owners for name in vars(base) if not name.startswith("_")}
    # scikit-learn writes these onto each class, and their presence depends on its version.
    names = {name for name in names if not re.fullmatch(r"set_\w+_request", name)}
    shown = (name for name in names if ":meta private:" not in (getattr(cls, name).__doc__ or ""))
    return sorted(shown)


def interface():
    """The parameters of each documented function, class and method; None for a property."""
    found = {}
    documented = {module: import_module(module).__all__ for module in DOCUMENTED} | ALSO_DOCUMENTED
    for module, names in documented.items():
        for name in names:
            item, path = getattr(import_module(module), name), f"{module}:{name}"
            found[path] = None
            with suppress(TypeError, ValueError):  # a module, or a class with a built-in __init__
                found[path] = parameters(item)
            for member in own_members(item) if inspect.isclass(item) else ():
                value = getattr(item, member)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{path}.{member}"] = parameters(value) if is_method else None
    return found


def flags(command):
    """The flags in a command's help."""
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        main([*command.split(), "--help"])
    return sorted(set(re.findall(r"^  (?:-h, )?(--[\w-]+)", text.getvalue(), re.MULTILINE)))


def first_rows():
    """The start of every kind of design and sample, for an integer seed."""
    plain = [stats.uniform(-1, 3), stats.norm(1, 2), stats.lognorm(0.5)]
    mixed = [*plain, s.Categorical([1, 5, 9], [0.2, 0.3, 0.5]), stats.poisson(3)]
    linked = s.Nataf(plain, {(0, 2): 0.5})
    kinds = {
        "Sobol": (s.Sobol, mixed, {}),
        "Sobol, second order": (s.Sobol, plain, {"second_order": True}),
        "Sobol, grouped": (s.Sobol, plain, {"feature_groups": {"pair": [0, 2]}}),
        "Sobol, dependent": (s.Sobol, linked, {}),
        "Sobol, 20 inputs": (s.Sobol, [stats.uniform()] * 20, {}),
        "SobolDecomposition": (s.SobolDecomposition, mixed, {}),
        "SobolDecomposition, greedy": (s.SobolDecomposition, plain, {"blocks": "greedy"}),
        "ShapleyEffects": (s.ShapleyEffects, mixed, {}),
        "ShapleyEffects, dependent": (s.ShapleyEffects, linked, {}),
        # The default of the recorded releases, which the changelog tells users to ask for.
        "Morris": (s.Morris, mixed, {"design": "trajectory"}),
        "Morris, spread": (s.Morris, plain, {"n_candidates": 20, "n_levels": 6}),
        "Morris, radial": (s.Morris, plain, {"design": "radial"}),
        "Morris, radial with a step": (s.Morris, plain, {"design": "radial", "step": 0.25}),
        "DGSM": (s.DGSM, plain, {}),
    }
    rows = {}
    for sampler in ("sobol", "halton", "lhs", "random"):
        for name, (kind, inputs, options) in kinds.items():
            measure = kind("precomputed", distributions=inputs, n_base=8, **options)
            design = measure.set_params(sampler=sampler, random_state=7).make_design()
            size = measure.design_size().block_size
            rows[f"{name}, {sampler}"] = design[[0, 1, size - 1, size, -1]]
        rows[f"Nataf.sample, {sampler}"] = linked.sample(8, sampler, 7)[:3]
        rows[f"Problem.sample, {sampler}"] = s.datasets.ishigami().sample(8, sampler, 7)[0][:3]
    return rows


def beam(X):
    """It logs its calls as `BEAM_SCRIPT` does, and fails under the heaviest loads."""
    with open("calls.log", "a") as log:
        log.write("run\n" * len(X))
    return np.where(X[:, 0] > 3.5, np.nan, X[:, 0] / X[:, 1])


def journalled_studies():
    """By the name of its journal in the working folder, a study that draws its own seed."""
    inputs = {"load": stats.lognorm(0.3, scale=2), "depth": stats.norm(1, 0.1)}
    program = s.Command(["sh", "beam.sh", "{load}", "{depth}"])
    options = {"distributions": inputs, "n_base": 16, "nan_policy": "omit"}
    models = {"function.db": beam, "program.db": program}
    return {name: s.Sobol(model, journal=name, **options) for name, model in models.items()}


def plain(value):
    """A public attribute as lists, dicts and scalars. Other objects give their type's name."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "to_numpy"):
        return {"columns": list(value.columns), "values": value.to_numpy().tolist()}
    if hasattr(value, "normal_correlation"):
        return {"normal_correlation": value.normal_correlation.tolist()}
    if hasattr(value, "steps"):
        return [plain(step) for _, step in value.steps]
    if hasattr(value, "get_params"):
        names = [name for name in dir(value) if name.endswith("_") and not name.startswith("_")]
        if not type(value).__module__.startswith("sensest"):
            names = [name for name in names if name in vars(value)]
        return {name: plain(getattr(value, name)) for name in names if hasattr(value, name)}
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def behaviour(stored, X):
    """What a user can read from a stored object, and what it does to X."""
    if isinstance(stored, s.Report):
        assert repr(stored)
        assert stored.to_html()
        found = {name: plain(getattr(stored, name)) for name in REPORT_ATTRIBUTES}
        results = {name: plain(result.importances_) for name, result in stored.results.items()}
        return found | {"results": results, "csv": stored.to_csv(all_indices=True)}
    found = {"attributes": plain(stored)}
    last = stored[-1] if hasattr(stored, "steps") else stored
    if hasattr(last, "summary"):
        found["summary"] = plain(last.summary())
    if hasattr(last, "output_names_") and hasattr(last, "summary"):
        found["summary of an output"] = plain(last.summary(output=-1))
    if hasattr(stored, "predict"):
        found["predict"] = np.asarray(stored.predict(X[:3])).tolist()
    if hasattr(stored, "transform"):
        found["transform"] = np.asarray(stored.transform(X[:3])).tolist()
        found["names"] = plain(last.get_feature_names_out())
    return found


def assert_holds(found, expected, where="", rtol=1e-9):
    """`found` has all that `expected` has. Its dicts may have more."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} lacks {key}"
            assert_holds(found[key], value, f"{where}/{key}", rtol)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{where}/{number}", rtol)
    elif isinstance(expected, float):
        close = abs(found - expected) <= rtol * (abs(expected) + 1e-3)
        same = found == expected or (found != found and expected != expected)
        assert close or same, f"{where} is {found}, and was {expected}"
    else:
        assert found == expected, f"{where} is {found!r}, and was {expected!r}"
