"""`sensest suggest`: add the runs to a design that would tell most."""

from argparse import Namespace

import numpy as np

from ..core import check_integer, collect_warnings, config_context
from ..files import RUN_ID, ReadOptions, add_chosen_runs, read_inputs
from ..inference import suggest_runs
from ..model_based import Sobol
from ..reliability import ReliabilitySensitivity
from ..report import chance
from ._columns import read_design_runs
from ._flags import check_destinations, check_suffix


def suggest_command(args: Namespace) -> None:
    check_integer("--n-runs", args.n_runs, 1)
    check_suffix(args.table, "The design", ".csv")
    check_destinations([args.table], [args.inputs, args.results])
    arguments, marginals = read_inputs(args.inputs)
    runs, _ = read_design_runs(args, marginals)
    options = {"distributions": arguments["distributions"], "nan_policy": "omit", "random_state": 0}
    measure = Sobol(**options)
    if args.above is not None or args.below is not None:
        if len(runs.outputs) > 1:
            raise ValueError("A limit is for one output. Name it with --target.")
        measure = ReliabilitySensitivity(above=args.above, below=args.below, **options)
    # The report will say what the checks find. Here, the runs may well be too few to cover the law.
    with (
        config_context(ignore=[*args.ignore, "coverage", "text_numbers"]),
        collect_warnings() as found,
    ):
        rows = np.asarray(suggest_runs(measure.fit(runs.inputs, runs.outputs), args.n_runs))
    if any(finding.code == "blocks" for finding in found):
        raise ValueError(
            f"{args.table} is made of blocks, which further runs would spoil. Start from sensest "
            "design --method sample."
        )
    reading = ReadOptions(args.decimal, args.encoding, expected=[RUN_ID])
    ids = add_chosen_runs(args.table, reading, marginals, rows)
    if isinstance(measure, ReliabilitySensitivity):
        value = chance(measure.probability_, measure.probability_interval_)
        print(f"So far the probability of {measure.output_names_[0]} is {value}.")
        if measure.converged_:
            print("That has settled, barring a region that no run has met.")
    print(f"Added {len(ids)} runs to {args.table}, with the ids {ids[0]} to {ids[-1]}.")
