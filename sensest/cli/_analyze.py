"""`sensest analyze`: a table of runs, or a design and its results, to a report."""

import hashlib
import shlex
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets
from ..core import (
    RefusalError,
    collect_warnings,
    config_context,
    first_few,
    read_outputs,
    without_failure_codes,
)
from ..files import RUN_ID, match_names, read_inputs, write_runs
from ..reliability import Event
from ..report import Report, analyze, analyze_decisions, analyze_design, as_events, read_measures
from ._columns import TableOfRuns, read_design_runs, read_runs
from ._design import make_measure, say_where_kept
from ._flags import check_destinations, check_suffix, in_flags, refuse_flags, shows_bar

EXAMPLES = {
    "ishigami": datasets.ishigami,
    "wing-weight": datasets.wing_weight,
    "cauchy": datasets.cauchy,
    "lognormal": datasets.lognormal_product,
}
_OF_TABLES = ("measure", "categorical", "example", "include", "weight", "group", "keep_gaps")
_NOT_OF_DECISIONS = ("example", "results", "method", "measure", "above", "below", "todo", "scaled")


def _example(name: str, seed: int) -> TableOfRuns:
    problem = EXAMPLES[name]()
    X, y = problem.sample(4096, random_state=seed)
    return TableOfRuns(dict(zip(problem.feature_names, X.T, strict=True)), {"y": y})


def _event(args: Namespace, runs: TableOfRuns) -> Event | None:
    if args.above is None and args.below is None:
        return None
    for name, y in runs.outputs.items():
        if y.dtype.kind not in "biuf":
            raise ValueError(f"The output {name!r} holds text, so it cannot pass a limit.")
    return Event(args.above, args.below)


def _described_inputs(args: Namespace) -> tuple[dict[str, Any], dict[str, Any] | None]:
    if args.inputs is None:
        return {}, None
    refuse_flags(args, ("include",), "does not go with --inputs, which names the inputs")
    return read_inputs(args.inputs)


def _analyze_design(args: Namespace, settings: dict[str, Any]) -> tuple[Report, TableOfRuns]:
    refuse_flags(args, _OF_TABLES, "is for a table of runs, and does not go with --method")
    arguments, marginals = _described_inputs(args)
    if marginals is None and (args.method not in ("sobol", "sample") or args.todo):
        raise ValueError(
            f"{'--todo' if args.todo else f'The method {args.method}'} needs the inputs' "
            "distributions. Add --inputs, with the file that the design was made from."
        )
    measure = make_measure(args.method, arguments, {"scaled": args.scaled})
    runs, ids = read_design_runs(args, marginals)
    if marginals is not None and args.todo:  # Too few runs may stop the analysis.
        undone = ~np.isfinite(list(runs.outputs.values())).all(axis=0)
        rows = np.array([column[undone] for column in runs.inputs.values()], dtype=object).T
        say_where_kept(args.todo, write_runs(args.todo, marginals, ids[undone], rows, is_todo=True))
        print(f"Wrote the {undone.sum()} runs still to do to {args.todo}.")
    event, outputs = _event(args, runs), runs.outputs
    if event is not None:
        # A code for failed runs would pass for the event, and no longer show.
        read = without_failure_codes(read_outputs(outputs, "numeric"), "omit")
        is_seen = any(
            len(np.unique(event.happened(y.values[~y.missing()]))) > 1 for y in read.variables
        )
        if args.method == "sample" or (marginals is not None and not is_seen):
            law = arguments.get("distributions")
            return analyze(runs.inputs, outputs, distributions=law, **vars(event), **settings), runs
        events = as_events(read, event)
        outputs = dict(zip(events.names, events.to_matrix().T, strict=True))
    label = "sobol" if args.method == "sample" else args.method
    try:
        return analyze_design(measure, runs.inputs, outputs, label=label, **settings), runs
    except RefusalError:
        raise
    except ValueError as error:
        if args.inputs:
            hint = f"Are --method and --inputs those that made {args.table}?"
        else:
            hint = "If the inputs are dependent or in groups, describe them with --inputs."
        raise ValueError(f"{error} {hint}") from None


def _refuse_own_design(args: Namespace) -> None:
    with args.table.open("rb") as file:
        if RUN_ID.encode() in file.read(10).lower():
            raise ValueError(
                "A design needs both --inputs and --method, as they were given to sensest design. "
                "For plain rows, add --method sample."
            )


def _analyze_table(args: Namespace, settings: dict[str, Any]) -> tuple[Report, TableOfRuns]:
    refuse_flags(
        args, ("todo", "scaled"), "is for a design. Add --method, as given to sensest design"
    )
    if args.example:
        refuse_flags(
            args, ("results", "inputs", "include", "weight", "group"), "needs a table of runs"
        )
    arguments, marginals = _described_inputs(args)
    if marginals is not None:
        _refuse_own_design(args)
    runs = _example(args.example, args.seed) if args.example else read_runs(args, marginals)
    _event(args, runs)
    settings = settings | runs.metadata | {"above": args.above, "below": args.below}
    if read_measures(args.measure or None)[1]:
        settings["distributions"] = arguments.get("distributions")
    policy = "keep" if args.keep_gaps or runs.keep_missing else "omit"
    report = analyze(runs.inputs, runs.outputs, args.measure or None, nan_policy=policy, **settings)
    return report, runs


def _analyze_decisions(args: Namespace, settings: dict[str, Any]) -> tuple[Report, TableOfRuns]:
    if not (args.cost and args.effect and args.willingness_to_pay):
        raise ValueError("--cost, --effect and --willingness-to-pay go together. Give all three.")
    refuse_flags(args, _NOT_OF_DECISIONS, "does not go with --cost and --effect")
    arguments, marginals = _described_inputs(args)
    runs = read_runs(args, marginals)
    costs, effects = runs.outputs, runs.effects
    pairs = match_names(costs, effects)
    if len(costs) == len(effects) == 1:
        pairs = dict(zip(costs, effects, strict=True))
    if len(pairs) < len(costs) or sorted(pairs.values()) != sorted(effects):
        raise ValueError(
            f"The strategies of {args.cost} are {first_few(costs, 10)}, and those of {args.effect} "
            f"are {first_few(effects, 10)}. Give each one the same name in both files, and leave "
            "out other columns with --exclude."
        )
    report = analyze_decisions(
        runs.inputs,
        costs,
        {name: effects[own] for name, own in pairs.items()},
        args.willingness_to_pay,
        feature_groups=arguments.get("feature_groups"),
        nan_policy="keep" if args.keep_gaps else "omit",
        **settings,
        **runs.metadata,
    )
    return report, runs


def _read_paths(args: Namespace) -> list[Path]:
    return list(filter(None, [args.table, args.results, args.cost, args.effect, args.inputs]))


def _record(args: Namespace) -> dict[str, str]:
    record = {}
    for path in _read_paths(args):
        with path.open("rb") as file:
            record[f"File {path}"] = f"SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
    return record | {"Command": shlex.join(["sensest", *args.words])}


def analyze_command(args: Namespace) -> None:
    check_suffix(args.output, "--output", ".csv", ".json")
    check_suffix(args.report, "--report", ".html", ".htm")
    check_suffix(args.todo, "--todo", ".csv")
    check_destinations([args.output, args.report, args.todo], _read_paths(args))
    if (args.table is None) == (args.example is None):
        raise ValueError("Give either a table of runs, or --example ishigami.")
    if args.results is None and args.cost is None:
        refuse_flags(args, ("key",), "joins two files. Name the second with --results")
    settings = {
        "confidence_level": args.confidence_level,
        "n_jobs": args.n_jobs,
        "verbose": int(shows_bar(args)),
        "random_state": args.seed,
        "noisy": args.noisy,
    }
    if args.n_resamples is not None:
        settings["n_resamples"] = args.n_resamples
    analysis = _analyze_design if args.method else _analyze_table
    if args.cost or args.effect or args.willingness_to_pay:
        analysis = _analyze_decisions
    # The reader has made numbers of all that are, so the text that is left holds labels.
    with config_context(ignore=[*args.ignore, "text_numbers"]), collect_warnings() as found:
        report, runs = analysis(args, settings)
    report.add_context(runs.notes, runs.warnings, _record(args), in_flags, found)
    writers = {}
    if args.output is not None:
        write = report.to_json if args.output.suffix.lower() == ".json" else report.to_csv
        writers[args.output] = partial(write, all_indices=args.all_indices)
    if args.report is not None:
        writers[args.report] = partial(report.to_html)
    errors = []
    for path, writer in writers.items():  # One file that cannot be written must not cost the other.
        try:
            writer(path)
        except OSError as error:
            errors.append(error)
    print(report, flush=True)
    if errors:
        raise OSError(" ".join(map(str, errors)))
