"""`sensest run`: start a program for each row of a design that the results lack."""

from argparse import Namespace
from contextlib import suppress

import numpy as np

from ..core import announce, check_workers, collect_warnings, first_few, warn
from ..execution import Call, Command, FailedRunsError, Runner
from ..files import RUN_ID, ReadOptions, ResultsFile, read_design_text
from ._checks import check_destinations, check_suffix


def run_command(args: Namespace) -> int:
    if not args.program:
        raise ValueError("Name the program after --, as in: -- ./beam {span} {load}")
    check_suffix(args.results, "--results", ".csv")
    check_destinations([args.results], [args.design, *args.template])
    check_workers(args.n_jobs, 0)
    design = read_design_text(
        args.design, ReadOptions(args.decimal, args.encoding, expected=[RUN_ID])
    )
    folder = args.folder or args.results.with_name(f"{args.results.stem}-runs")
    command = Command(
        args.program,
        templates=args.template,
        output=args.output,
        timeout=args.timeout,
        retries=args.retries,
        folder=folder,
    )
    results, rows = ResultsFile(args.results, design), design.arguments()
    failures: list[Call] = []

    def save(call: Call) -> None:
        results.add(int(call.rows[0]))
        failures.extend([call] * (call.error is not None))

    is_new = not folder.exists()
    try:
        program = command.bound([RUN_ID, *design.names], optional=[RUN_ID])
        with results.opened(), collect_warnings() as messages, suppress(FailedRunsError):
            wanted = np.flatnonzero(~np.isfinite(results.values).any(axis=1))
            runner = Runner(False, None, "omit", args.n_jobs, int(not args.quiet))
            runner.run(program, results, wanted, lambda numbers: [rows[numbers[0]]], save=save)
    finally:
        with suppress(OSError):  # it stays if it holds a failed run
            folder.rmdir() if is_new else None
    for message in messages[:1] if not failures else messages[:-1]:
        announce(message)
    lacking = design.ids[~np.isfinite(results.values).any(axis=1)]
    print(
        f"{args.results} has {len(rows) - len(lacking)} of {len(rows)} runs, of which "
        f"{len(wanted) - len(lacking)} are new."
    )
    if len(lacking):
        first = "".join(f" Run {design.ids[c.rows[0]]}: {c.error}." for c in failures[:1])
        warn(
            "failed_runs",
            f"{len(lacking)} run(s) failed or were not made: {first_few(lacking)}.{first} The same "
            "command tries them again.",
        )
    return int(len(lacking) > 0)
