"""The flags of the `sensest` command, and how it reports an error."""

import atexit
import gc
import io
import math
import os
import re
import sys
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from ..core import collect_warnings, printable
from ..distributions import SAMPLERS
from ..report import MEASURES
from ._analyze import EXAMPLES, analyze_command
from ._design import METHODS, design_command
from ._flags import in_flags
from ._run import run_command
from ._suggest import suggest_command


def _limit(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise ArgumentTypeError(f"{text!r} is no number such as 2.5 or 1e-3")


class _StoreOnce(Action):
    """argparse would keep the last of two values, and drop the first without a word."""

    is_given = False

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if self.is_given:
            parser.error(f"{flag} takes one value, and is given twice. Keep one of them")
        self.is_given = True
        setattr(namespace, self.dest, value)


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Otherwise -1e5 is a flag.
        self.register("action", None, _StoreOnce)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def _repeatable(group: Any, flag: str, metavar: str, text: str, kind: Any = str) -> None:
    text += "; may be repeated"
    group.add_argument(flag, type=kind, action="append", default=[], metavar=metavar, help=text)


def _switch(group: Any, flag: str, text: str, default: bool | None = False) -> None:
    group.add_argument(flag, action="store_true", default=default, help=text)


def _add_analyze(commands: Any) -> None:
    parser = commands.add_parser(
        "analyze", allow_abbrev=False, help="rank the inputs of a table of runs, or of a design"
    )
    parser.set_defaults(run=analyze_command)
    parser.add_argument(
        "table", nargs="?", type=Path, help="CSV, TSV, whitespace-separated, xlsx or Parquet"
    )
    parser.add_argument("--example", choices=EXAMPLES, help="analyse a built-in example instead")
    _repeatable(parser, "--target", "COLUMN", "an output, or a pattern such as 'T_*'")
    _repeatable(parser, "--include", "PATTERN", "take only these columns as inputs")
    _repeatable(parser, "--exclude", "PATTERN", "columns to leave out")
    _repeatable(parser, "--categorical", "PATTERN", "columns whose values are unordered labels")
    parser.add_argument("--results", type=Path, help="a second table, which holds the outputs")
    parser.add_argument("--key", metavar="COLUMN", help="joins the two tables; default: run_id")
    parser.add_argument("--weight", metavar="COLUMN", help="each run's probability weight")
    parser.add_argument("--group", metavar="COLUMN", help="labels rows that are not independent")
    _switch(parser, "--keep-gaps", "count a missing input as a value of its own")
    _switch(parser, "--noisy", "take all that no input is seen to explain for noise")
    for side in ("above", "below"):
        text = f"analyse the event that the target is {side} this"
        parser.add_argument(f"--{side}", type=_limit, metavar="LIMIT", help=text)
    _repeatable(
        parser,
        "--measure",
        "NAME",
        f"one of {', '.join(MEASURES)}, total_effect, shapley (default: delta, kuiper, "
        "correlation_ratio, total_effect and shapley)",
    )
    _repeatable(parser, "--ignore", "CODE", "take the data as given, where this check would act")
    group = parser.add_argument_group("a design that was run")
    group.add_argument("--inputs", type=Path, help="the file that the design was made from")
    group.add_argument("--method", choices=METHODS, help="the method that the design was made for")
    group.add_argument("--todo", type=Path, help="write the missing and failed runs to this CSV")
    _switch(group, "--scaled", "for morris: in standard deviations of each output", default=None)
    group = parser.add_argument_group("the value of information of a cost-effectiveness study")
    group.add_argument("--cost", type=Path, help="a table with each strategy's cost in each run")
    group.add_argument("--effect", type=Path, help="a table with each strategy's effect")
    _repeatable(group, "--willingness-to-pay", "AMOUNT", "for one unit of effect", _limit)
    group = parser.add_argument_group("results")
    group.add_argument("--output", type=Path, help="write all numbers to this .csv or .json")
    _switch(group, "--all-indices", "add rows such as sobol.first_order to --output")
    group.add_argument("--report", type=Path, help="write a self-contained .html page")
    group.add_argument("--n-resamples", type=int, help="default: up to 100, or 200 for a design")
    group.add_argument("--confidence-level", type=float, default=0.95, help="default: 0.95")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--n-jobs", type=int, help="the number of threads; -1 for all cores")
    _switch(group, "--quiet", "show no progress bar")
    group = parser.add_argument_group("reading, where a file is ambiguous")
    _add_text_options(group)


def _add_design(commands: Any) -> None:
    parser = commands.add_parser(
        "design", allow_abbrev=False, help="write the runs that a model-based measure needs"
    )
    parser.set_defaults(run=design_command)
    parser.add_argument("inputs", type=Path, help="inputs.toml, or a SALib parameter file")
    parser.add_argument("--output", type=Path, required=True, help="the CSV to write")
    parser.add_argument("--method", choices=METHODS, default="sobol", help="default: sobol")
    parser.add_argument(
        "--n-base",
        type=int,
        help="base points or trajectories (default: 1024); for sample, runs (default: 200)",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--sampler", choices=SAMPLERS, help="default: sobol")
    _switch(parser, "--second-order", "for sobol: pairs too", default=None)
    parser.add_argument(
        "--design",
        choices=["trajectory", "radial"],
        help="for morris (default: radial, unless one of the next three flags is given)",
    )
    parser.add_argument("--n-levels", type=int, help="for morris (default: 4)")
    parser.add_argument(
        "--n-candidates", type=int, help="for morris: choose the most spread among so many"
    )
    parser.add_argument("--step", type=float, help="for morris and dgsm")


def _add_run(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        allow_abbrev=False,
        help="run a program on the rows of a design that the results lack",
        usage="%(prog)s design.csv --results results.csv [options] -- PROGRAM [ARGUMENT ...]",
        description="In an argument or a template, {name} stands for an input's value, and "
        "{run_id} for the run's number. A format may follow, as in {name:10.4f}. The program "
        "prints its outputs last, as numbers only or as labelled numbers such as stress=1.5.",
    )
    parser.set_defaults(run=run_command)
    parser.add_argument("design", type=Path, help="a table of run_id and the inputs")
    parser.add_argument(
        "--results", type=Path, required=True, help="the CSV to write; a journal is kept beside it"
    )
    _repeatable(
        parser,
        "--template",
        "TEMPLATE",
        "a file, or a folder of files, to fill in for each run",
        Path,
    )
    parser.add_argument("--output", help="read the outputs in this file of the run's folder")
    _repeatable(parser, "--name", "NAME", "take the output with this label, or in this column")
    parser.add_argument("--timeout", type=float, help="end a run after so many seconds")
    parser.add_argument(
        "--retries", type=int, default=0, help="start a failed run again; default: 0"
    )
    parser.add_argument("--n-jobs", type=int, help="runs at a time; -1 for all cores")
    parser.add_argument(
        "--folder",
        type=Path,
        help="where runs are made, and failed ones kept; default: beside the results",
    )
    changed = parser.add_mutually_exclusive_group()
    _switch(changed, "--restart", "set the stored runs aside, and start anew")
    _switch(
        changed,
        "--accept-changes",
        "keep the stored runs, though the program or its arguments have changed",
    )
    _switch(parser, "--quiet", "show no progress bar")
    _add_text_options(parser)


def _add_suggest(commands: Any) -> None:
    parser = commands.add_parser(
        "suggest", allow_abbrev=False, help="add the runs to a design that would tell most"
    )
    unused = dict.fromkeys(("key", "cost", "effect"))
    parser.set_defaults(run=suggest_command, method="sample", **unused)
    parser.add_argument("table", type=Path, metavar="design", help="the CSV of the runs so far")
    parser.add_argument("--inputs", type=Path, required=True, help="the file that it was made from")
    parser.add_argument("--results", type=Path, required=True, help="the outputs of those runs")
    parser.add_argument("--n-runs", type=int, default=8, help="default: 8")
    _repeatable(parser, "--target", "COLUMN", "an output; by default all")
    _repeatable(parser, "--exclude", "PATTERN", "columns to leave out")
    for side in ("above", "below"):
        text = f"choose them for the chance that the target is {side} this"
        parser.add_argument(f"--{side}", type=_limit, metavar="LIMIT", help=text)
    _repeatable(parser, "--ignore", "CODE", "take the data as given, where this check would act")
    _add_text_options(parser)


def _add_text_options(group: Any) -> None:
    _repeatable(group, "--na", "WORD", "a further word or number that marks a missing value")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--sheet", help="the worksheet of an xlsx file")


def _parse(argv: Sequence[str]) -> Namespace:
    parser = _Parser(
        prog="sensest", description="Find which inputs drive an output, and how sure that is."
    )
    parser.add_argument("--version", action="version", version=f"sensest {version('sensest')}")
    commands = parser.add_subparsers(required=True, metavar="{analyze,design,run,suggest}")
    _add_analyze(commands)
    _add_design(commands)
    _add_run(commands)
    _add_suggest(commands)
    # argparse would drop a second -- from the program's own arguments.
    end = argv.index("--") if "--" in argv and argv[0] == "run" else len(argv)
    return parser.parse_args(argv[:end], Namespace(program=list(argv[end + 1 :]), words=list(argv)))


def _say(kind: str, message: object, *, is_run: bool = False) -> None:
    text = in_flags(" ".join(str(message).split()), is_run=is_run)
    print(f"sensest: {kind}: {printable(text)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `sensest` command.

    Parameters
    ----------
    argv : list of str, optional
        By default, the process's own arguments.

    Returns
    -------
    int
        0 for success, 1 if runs failed, 2 for an error in the flags or files, and 130 after Ctrl-C.

    Examples
    --------
    >>> from sensest.cli import main
    >>> main(["analyze", "--example", "cauchy", "--measure", "kuiper", "--quiet"])
    4,096 runs of 2 inputs, with 95% intervals.
    ...
    Drivers of y: X2, X1
    ...
    0
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal may be unable to show a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:  # Collecting the libraries' objects would add a third of a second at the end.
        atexit.register(gc.freeze)
    words = sys.argv[1:] if argv is None else argv
    is_run = "run" in words[:1]
    try:
        args = _parse(words)
        with collect_warnings() as findings:
            status = args.run(args) or 0
        sys.stdout.flush()
    except BrokenPipeError:  # The reader has gone, as under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return 130
    except OSError as error:
        has_path = error.filename is not None
        _say("error", f"{error.strerror}: {error.filename}. Check the path." if has_path else error)
        return 2
    except (ValueError, TypeError, ImportError, MemoryError, FloatingPointError) as error:
        _say("error", str(error) or "Out of memory. Use fewer runs or columns.", is_run=is_run)
        return 2
    for finding in findings:
        _say("warning" if finding.is_warning else "note", finding.message, is_run=is_run)
    return status
