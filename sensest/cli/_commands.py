"""What the commands do, once their flags are read."""

import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets
from ..core import Array, check_integer
from ..distributions import Nataf
from ..files import (
    RUN_ID,
    ReadOptions,
    Sheet,
    check_room,
    join_results,
    read_design_file,
    read_inputs,
    read_sheet,
    write_runs,
)
from ..report import Report, analyze, analyze_design
from ._methods import SAMPLE_RUNS, make_measure

EXAMPLES = {
    "ishigami": datasets.ishigami,
    "wing-weight": datasets.wing_weight,
    "cauchy": datasets.cauchy,
    "lognormal": datasets.lognormal_product,
}
# A judgement: more runs narrow an example's intervals, and make it slower.
_EXAMPLE_RUNS = 4096


def _check_destinations(written: Iterable[Path | None], read: Iterable[Path | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that must not be."""
    taken = [path for path in read if path is not None]
    for path in filter(None, written):
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise ValueError(
                    f"Writing {path} would overwrite {other}, which this command also uses. "
                    "Choose another name."
                )
        if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
            raise ValueError(
                f"{path} cannot be written. Name a file in a folder that exists and is writable."
            )
        taken.append(path)


def _check_suffix(path: Path | None, flag: str, *suffixes: str) -> None:
    if path is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {' or '.join(suffixes)}; got {path.name!r}.")


def _refuse(args: Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        if getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} {reason}.")


def design(args: Namespace) -> None:
    _check_suffix(args.output, "--output", ".csv")
    _check_destinations([args.output], [args.inputs])
    arguments, marginals = read_inputs(args.inputs)
    if RUN_ID in marginals:
        raise ValueError(f"An input cannot be named {RUN_ID!r}. Rename it in {args.inputs}.")
    names = ("n_base", "sampler", "second_order", "n_levels", "n_candidates", "step", "design")
    measure = make_measure(
        args.method,
        arguments,
        {"random_state": args.seed} | {name: getattr(args, name) for name in names},
    )
    if args.method == "sample":
        _write_sample(args, measure, marginals)
        return
    n_rows, block_size = measure.design_size()
    check_room(n_rows, len(marginals), args.output)
    write_runs(args.output, marginals, range(n_rows), measure.make_design())
    print(f"Wrote {n_rows} runs to {args.output}: {n_rows // block_size} blocks of {block_size}.")


def _write_sample(args: Namespace, measure: Any, marginals: dict[str, Any]) -> None:
    n_rows = SAMPLE_RUNS if args.n_base is None else args.n_base
    check_integer("--n-base", n_rows, 2)
    check_room(n_rows, len(marginals), args.output)
    inputs = measure.distributions
    nataf = inputs if isinstance(inputs, Nataf) else Nataf(inputs)
    write_runs(
        args.output, marginals, range(n_rows), nataf.sample(n_rows, measure.sampler, args.seed)
    )
    print(f"Wrote {n_rows} runs to {args.output}.")


def _columns(sheet: Sheet, names: Iterable[str], args: Namespace) -> dict[str, Array]:
    columns = {name: sheet.column(name, categorical=name in args.categorical) for name in names}
    for name, values in columns.items():
        if all(value is None or value != value for value in values):
            remedy = (
                f"pass --exclude {name!r}"
                if name not in args.target
                else "save the workbook again if it holds formulas"
            )
            raise ValueError(f"Column {name!r} of {sheet.path} is empty. Fill it in, or {remedy}.")
        if name not in args.target and values.dtype.kind == "f" and np.isinf(values).any():
            line = sheet.reader.lines[int(np.isinf(values).argmax())]
            raise ValueError(
                f"The input {name!r} is infinite on line {line} of {sheet.path}. Correct it, or "
                "pass --na inf."
            )
    return columns


def _table_of_runs(
    args: Namespace, options: ReadOptions
) -> tuple[dict[str, Array], dict[str, Array], list[str]]:
    sheet = read_sheet(args.table, options)
    if not args.target:
        raise ValueError(f"Say which column is the output, as in --target {sheet.names[-1]!r}.")
    for flag in ("target", "exclude", "categorical"):
        sheet.check_names(getattr(args, flag), f"--{flag}")
    inputs = [name for name in sheet.names if name not in (*args.target, *args.exclude, RUN_ID)]
    if not inputs:
        raise ValueError(
            f"{args.table} has no column left to be an input. Check its delimiter and the flags."
        )
    if RUN_ID in sheet.names and RUN_ID not in (*args.target, *args.exclude):
        sheet.notes.append(f"The column {RUN_ID} is left out.")
    return _columns(sheet, inputs, args), _columns(sheet, args.target, args), sheet.notes


def _example(name: str, seed: int) -> tuple[dict[str, Array], dict[str, Array], list[str]]:
    problem = EXAMPLES[name]()
    X, y = problem.sample(_EXAMPLE_RUNS, random_state=seed)
    return dict(zip(problem.feature_names, X.T, strict=True)), {"y": y}, []


def _analyze_design(args: Namespace, options: ReadOptions, settings: dict[str, Any]) -> Report:
    _refuse(args, ("measure", "categorical", "example"), "does not go with --inputs and --method")
    if args.inputs is None or args.method is None:
        raise ValueError(
            "A design needs both --inputs and --method, as they were given to sensest design."
        )
    arguments, marginals = read_inputs(args.inputs)
    measure = make_measure(args.method, arguments, {})
    sheet = read_sheet(args.table, options)
    ids, inputs = read_design_file(sheet, marginals)
    results = sheet if args.results is None else read_sheet(args.results, options)
    for flag in ("target", "exclude"):
        results.check_names(getattr(args, flag), f"--{flag}")
    targets = args.target or [
        name for name in results.names if name not in (RUN_ID, *marginals, *args.exclude)
    ]
    if not targets:
        raise ValueError(
            f"{results.path} has no output column. Pass the runs' outputs with --results."
        )
    outputs, notes = join_results(results, targets, ids, inputs)
    if args.todo is not None:  # before the analysis, which too few runs may stop
        undone = ~np.isfinite(list(outputs.values())).all(axis=0)
        rows = np.array([column[undone] for column in inputs.values()], dtype=object).T
        write_runs(args.todo, inputs, ids[undone], rows)
        print(f"Wrote the {undone.sum()} runs still to do to {args.todo}.")
    try:
        report = analyze_design(
            measure,
            inputs,
            outputs,
            label="sobol" if args.method == "sample" else args.method,
            **settings,
        )
    except ValueError as error:
        raise ValueError(
            f"{error} Are --method and --inputs those that made {args.table}?"
        ) from None
    report.notes[:0] = notes
    return report


def analyze_command(args: Namespace) -> None:
    _check_suffix(args.output, "--output", ".csv", ".json")
    _check_suffix(args.report, "--report", ".html", ".htm")
    _check_suffix(args.todo, "--todo", ".csv")
    _check_destinations(
        [args.output, args.report, args.todo], [args.table, args.inputs, args.results]
    )
    if (args.table is None) == (args.example is None):
        raise ValueError("Give either a table of runs, or --example ishigami.")
    options = ReadOptions(args.decimal, args.encoding, args.sheet, args.na, [*args.target, RUN_ID])
    settings = {
        "confidence_level": args.confidence_level,
        "n_jobs": args.n_jobs,
        "verbose": int(not args.quiet),
        "random_state": args.seed,
    }
    if args.n_resamples is not None:
        settings["n_resamples"] = args.n_resamples
    if args.inputs or args.method or args.results or args.todo:
        report = _analyze_design(args, options, settings)
    else:
        X, y, notes = (
            _example(args.example, args.seed) if args.example else _table_of_runs(args, options)
        )
        report = analyze(X, y, args.measure or None, **settings)
        report.notes[:0] = notes
    if args.output is not None:
        write = report.to_json if args.output.suffix.lower() == ".json" else report.to_csv
        write(args.output, all_indices=args.all_indices)
    if args.report is not None:
        report.to_html(args.report)
    print(report)
