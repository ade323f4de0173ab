"""`sensest analyze`: a table of runs, or a design and its results, to a report."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import datasets
from ..core import Array
from ..files import (
    RUN_ID,
    ReadOptions,
    Sheet,
    column_of,
    join_results,
    read_design_file,
    read_inputs,
    read_runs_sheet,
    read_sheet,
    write_runs,
)
from ..report import Report, analyze, analyze_design
from ._checks import check_destinations, check_suffix, refuse
from ._design import say_where_kept
from ._methods import make_measure

EXAMPLES = {
    "ishigami": datasets.ishigami,
    "wing-weight": datasets.wing_weight,
    "cauchy": datasets.cauchy,
    "lognormal": datasets.lognormal_product,
}
# A judgement: more runs narrow an example's intervals, and make it slower.
_EXAMPLE_RUNS = 4096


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
    refuse(args, ("measure", "categorical", "example"), "does not go with --inputs and --method")
    if args.inputs is None or args.method is None:
        raise ValueError(
            "A design needs both --inputs and --method, as they were given to sensest design."
        )
    arguments, marginals = read_inputs(args.inputs)
    measure = make_measure(args.method, arguments, {"scaled": args.scaled})
    sheet = read_runs_sheet(args.table, options)
    ids, inputs = read_design_file(sheet, marginals)
    results = sheet if args.results is None else read_runs_sheet(args.results, options)
    for flag in ("target", "exclude"):
        results.check_names(getattr(args, flag), f"--{flag}")
    targets = args.target or [
        name
        for name in results.names
        if name not in (RUN_ID, *map(column_of, marginals), *args.exclude)
    ]
    if not targets:
        raise ValueError(
            f"{results.path} has no output column. Pass the runs' outputs with --results."
        )
    outputs, notes = join_results(results, targets, ids, inputs, marginals)
    if args.todo is not None:  # before the analysis, which too few runs may stop
        undone = ~np.isfinite(list(outputs.values())).all(axis=0)
        rows = np.array([column[undone] for column in inputs.values()], dtype=object).T
        say_where_kept(args.todo, write_runs(args.todo, marginals, ids[undone], rows, is_todo=True))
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
    report.notes += notes
    return report


def analyze_command(args: Namespace) -> None:
    check_suffix(args.output, "--output", ".csv", ".json")
    check_suffix(args.report, "--report", ".html", ".htm")
    check_suffix(args.todo, "--todo", ".csv")
    check_destinations(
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
