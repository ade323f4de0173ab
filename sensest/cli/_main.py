"""The flags of the `sensest` command, and how it reports an error."""

import io
import os
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from ..core import collect_warnings
from ..distributions import SAMPLERS
from ..report import MEASURES
from ._commands import EXAMPLES, analyze_command, design
from ._methods import METHODS


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def _add_analyze(commands: Any) -> None:
    parser = commands.add_parser(
        "analyze", allow_abbrev=False, help="rank the inputs of a table of runs, or of a design"
    )
    parser.set_defaults(run=analyze_command)

    def repeatable(group: Any, flag: str, metavar: str, text: str) -> None:
        group.add_argument(
            flag, action="append", default=[], metavar=metavar, help=f"{text}; may be repeated"
        )

    parser.add_argument(
        "table", nargs="?", type=Path, help="CSV, TSV, whitespace-separated, xlsx or Parquet"
    )
    parser.add_argument("--example", choices=EXAMPLES, help="analyse a built-in example instead")
    repeatable(parser, "--target", "COLUMN", "an output")
    repeatable(parser, "--exclude", "COLUMN", "a column to leave out")
    repeatable(parser, "--categorical", "COLUMN", "a column whose values are unordered labels")
    repeatable(
        parser,
        "--measure",
        "NAME",
        f"one of {', '.join(MEASURES)} (default: delta, kuiper and correlation_ratio)",
    )
    group = parser.add_argument_group("a design that was run")
    group.add_argument("--inputs", type=Path, help="the file that the design was made from")
    group.add_argument("--method", choices=METHODS, help="the method that the design was made for")
    group.add_argument(
        "--results", type=Path, help="a table of run_id and the outputs, in any order"
    )
    group.add_argument("--todo", type=Path, help="write the missing and failed runs to this CSV")
    group = parser.add_argument_group("results")
    group.add_argument("--output", type=Path, help="write all numbers to this .csv or .json")
    group.add_argument(
        "--all-indices", action="store_true", help="add rows such as sobol.first_order to --output"
    )
    group.add_argument("--report", type=Path, help="write a self-contained .html page")
    group.add_argument("--n-resamples", type=int, help="default: 100, or 200 for a design")
    group.add_argument("--confidence-level", type=float, default=0.95, help="default: 0.95")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--n-jobs", type=int, help="the number of threads; -1 for all cores")
    group.add_argument("--quiet", action="store_true", help="show no progress bar")
    group = parser.add_argument_group("reading, where a file is ambiguous")
    repeatable(group, "--na", "WORD", "a further word or number that marks a missing value")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--sheet", help="the worksheet of an xlsx file")


def _add_design(commands: Any) -> None:
    parser = commands.add_parser(
        "design", allow_abbrev=False, help="write the runs that a model-based measure needs"
    )
    parser.set_defaults(run=design)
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
    parser.add_argument(
        "--second-order", action="store_true", default=None, help="for sobol: pairs too"
    )
    parser.add_argument("--design", choices=["trajectory", "radial"], help="for morris")
    parser.add_argument("--n-levels", type=int, help="for morris (default: 4)")
    parser.add_argument(
        "--n-candidates", type=int, help="for morris: choose the most spread among so many"
    )
    parser.add_argument("--step", type=float, help="for morris and dgsm")


def _say(kind: str, message: object) -> None:
    print(f"sensest: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `sensest` command.

    Parameters
    ----------
    argv : list of str, optional
        By default, the process's own arguments.

    Returns
    -------
    int
        0 for success, 2 for an error in the flags or files, and 130 after Ctrl-C.

    Examples
    --------
    >>> from sensest.cli import main
    >>> main(["analyze", "--example", "cauchy", "--measure", "kuiper", "--quiet"])
    4,096 runs of 2 inputs, with 95% intervals.
    <BLANKLINE>
    Drivers of y: X2, X1
    ...
    0
    """
    parser = _Parser(
        prog="sensest", description="Find which inputs drive an output, and how sure that is."
    )
    parser.add_argument("--version", action="version", version=f"sensest {version('sensest')}")
    commands = parser.add_subparsers(required=True, metavar="{analyze,design}")
    _add_analyze(commands)
    _add_design(commands)
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # a name that the terminal cannot show must not stop it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = parser.parse_args(argv)
        with collect_warnings() as messages:
            args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return 130
    except OSError as error:
        _say(
            "error",
            f"{error.strerror}: {error.filename}. Check the path." if error.filename else error,
        )
        return 2
    except (ValueError, TypeError, ImportError, MemoryError, FloatingPointError) as error:
        _say("error", str(error) or "Out of memory. Use fewer runs or columns.")
        return 2
    for message in messages:
        _say("warning", message)
    return 0
