"""`sensest design`: write the rows to run."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core import check_integer
from ..distributions import Nataf
from ..files import check_room, check_writable, read_inputs, write_runs
from ..model_based import DGSM, Morris, ShapleyEffects, Sobol, SobolDecomposition
from ._flags import check_destinations, check_suffix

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
    if method == "sample":  # Through a surrogate, the pairs cost no run.
        independent = isinstance(arguments.get("distributions"), Mapping)
        measure = Sobol(second_order=independent, random_state=0)
    given = {name: value for name, value in {**arguments, **options}.items() if value is not None}
    for name in given.keys() - measure.get_params().keys():
        flag = "groups" if name == "feature_groups" else "--" + name.replace("_", "-")
        raise ValueError(
            f"The method {method} does not take {flag}. Leave that out, or choose another method."
        )
    return measure.set_params(**given)


def say_where_kept(path: Path, kept: Path | None) -> None:
    if kept is not None:
        print(f"{path} held something else. The old file is kept as {kept}.")


def design_command(args: Namespace) -> None:
    check_suffix(args.output, "--output", ".csv")
    check_destinations([args.output], [args.inputs])
    arguments, marginals = read_inputs(args.inputs)
    check_writable(marginals)
    names = ("n_base", "sampler", "second_order", "n_levels", "n_candidates", "step", "design")
    measure = make_measure(
        args.method,
        arguments,
        {"random_state": args.seed} | {name: getattr(args, name) for name in names},
    )
    if args.method == "sample":
        n_rows, blocks = SAMPLE_RUNS if args.n_base is None else args.n_base, ""
        check_integer("--n-base", n_rows, 2)
        check_room(n_rows, len(marginals), args.output)
        inputs = measure.distributions
        nataf = inputs if isinstance(inputs, Nataf) else Nataf(inputs)
        rows = nataf.sample(n_rows, measure.sampler, args.seed)
    else:
        n_rows, block_size = measure.design_size()
        check_room(n_rows, len(marginals), args.output)
        rows, blocks = measure.make_design(), f": {n_rows // block_size} blocks of {block_size}"
    say_where_kept(args.output, write_runs(args.output, marginals, range(n_rows), rows))
    print(f"Wrote {n_rows} runs to {args.output}{blocks}.")
