"""`sensest run`: start a program for each row of a design that the results lack."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace

from ..core import check_workers, first_few, warn
from ..execution import Command, Program, Results, Runner
from ..files import RUN_ID, ReadOptions, read_design_text
from ._flags import check_destinations, check_suffix, shows_bar


def run_command(args: Namespace) -> int:
    if not args.program:
        raise ValueError("Name the program after --, as in: -- ./beam {span} {load}")
    check_suffix(args.results, "--results", ".csv")
    check_destinations([args.results], [args.design, *args.template])
    check_workers(args.n_jobs, 0)
    options = ReadOptions(args.decimal, args.encoding, args.sheet, expected=[RUN_ID])
    design = read_design_text(args.design, options)
    options = replace(options, sheet=None, na=args.na)  # These are for the results.
    folder = args.folder or args.results.with_name(f"{args.results.stem}-runs")
    command = Command(
        args.program,
        templates=args.template,
        output=args.output,
        outputs=args.name or None,
        timeout=args.timeout,
        retries=args.retries,
        folder=folder,
    )
    runner = Runner(
        vectorized=False, nan_policy="omit", n_jobs=args.n_jobs, verbose=shows_bar(args)
    )
    is_new = not folder.exists()
    try:
        program = Program.of(command, [RUN_ID, *design.names], optional=[RUN_ID])
        with Results.opened(args.results, design, options, program, runner) as results:
            results.resume(restart=args.restart, accept=args.accept_changes)
            wanted = results.lacking()
            errors = results.complete()
    finally:
        if is_new:
            with suppress(OSError):  # It stays if it holds a failed run.
                folder.rmdir()
    lacking, n_runs = results.lacking(), len(design.ids)
    print(
        f"{args.results} has {n_runs - len(lacking)} of {n_runs} runs, of which "
        f"{len(set(wanted) - set(lacking))} are new."
    )
    if lacking:
        first = next((f" Run {n}: {errors[n]}." for n in lacking if n in errors), "")
        warn(
            "failed_runs",
            f"{len(lacking)} run(s) failed or were not made: {first_few(lacking)}.{first} The same "
            "command tries them again.",
        )
    return int(len(lacking) > 0)
