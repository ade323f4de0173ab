"""`sensest design`: write the rows to run."""

from argparse import Namespace
from pathlib import Path

from ..core import check_integer
from ..distributions import Nataf
from ..files import check_room, check_writable, read_inputs, write_runs
from ._checks import check_destinations, check_suffix
from ._methods import SAMPLE_RUNS, make_measure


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
