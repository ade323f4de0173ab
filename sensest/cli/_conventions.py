"""The headers of other tools' files, which tell inputs from results, and failed runs from good."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..core import Array, is_ignored, warn
from ..files import Sheet
from ._evidence import is_predictable


class Convention(NamedTuple):
    """A tool's header. Each pattern is for a whole name, in any letter case."""

    tool: str
    #: The header has a column of its own for each of these.
    marks: tuple[str, ...]
    #: The columns that are no inputs, wherever they stand.
    results: str
    #: This column and all after it are no inputs either.
    first_result: str | None = None
    #: The inputs, if their names show them. An empty cell there is None, or does not apply.
    settings: str | None = None
    #: The column that says how each run ended, and its values. Only the first is a good end.
    status: str | None = None
    states: tuple[str, ...] = ()


_SCORE = r"(split\d+|mean|std|rank)_(test|train)_.+|(mean|std)_(fit|score)_time|params"
_OF_A_TRIAL = r"state|datetime_(start|complete)|(user|system)_attrs_.+|values_.+"
_LIKELIHOOD, _SIMULATED = r"like\d+(_\d+)*", r"chain|simulation\d*_\d+"
_STEP, _RUN_NUMBER = r"\[step\]", r"\[run number\]"
# Dakota numbers its responses from these, unless the user has named them.
_FIRST_RESPONSE = r"obj_fn|(response_fn|obj_fn|least_sq_term)_1"

_NETLOGO = Convention("NetLogo's BehaviorSpace", (_RUN_NUMBER, _STEP), "", _STEP)
_DAKOTA = Convention("Dakota", (r"% ?(eval_id|interface)",), r"%? ?eval_id", _FIRST_RESPONSE)
_CONVENTIONS = (
    Convention(
        "scikit-learn's searches",
        marks=("param_.+", _SCORE, _SCORE),
        # A halving search gives more resources to the candidates that scored well.
        results=f"{_SCORE}|iter|n_resources",
        settings="param_.+",
    ),
    Convention(
        "Optuna",
        marks=("params_.+", _OF_A_TRIAL),
        results=rf"{_OF_A_TRIAL}|number|trial_id|duration|values?(_.+)?|"
        "(intermediate_values|distributions)_.+",
        settings="params_.+",
        status="state",
        # A pruned trial has the value of its last step, which is not the objective's.
        states=("complete", "pruned", "fail", "running", "waiting"),
    ),
    Convention("spotpy", (_LIKELIHOOD, "par.+", _SIMULATED), f"{_LIKELIHOOD}|{_SIMULATED}"),
    Convention(
        "PEST++",
        marks=("input_run_id", "failed_flag"),
        results="(input_)?run_id",
        first_result="failed_flag",
        status="failed_flag",
        states=("0", "1"),
    ),
    _NETLOGO,
    _DAKOTA,
)


def _named(pattern: str | None, names: Collection[str]) -> list[str]:
    if not pattern:
        return []
    return list(filter(re.compile(pattern, re.IGNORECASE).fullmatch, names))


def _states(sheet: Sheet, name: str) -> Array:
    return np.array([str(state).lower().removesuffix(".0") for state in sheet.column(name)])


def _fits(convention: Convention, sheet: Sheet) -> bool:
    names = list(sheet.names)
    for mark in convention.marks:
        found = _named(mark, names)
        if not found:
            return False
        names.remove(found[0])
    for name in _named(convention.status, sheet.names):
        states = _states(sheet, name)
        # A cell may have been edited, but an ordinary column of that name has other values.
        if convention.states[0] not in states or np.isin(states, convention.states).mean() < 1 / 2:
            return False
    return True


def _convention_of(sheet: Sheet) -> Convention | None:
    return next((convention for convention in _CONVENTIONS if _fits(convention, sheet)), None)


def status_columns(sheet: Sheet) -> list[str]:
    """The column in which a tool says how each run ended, if there is one."""
    convention = _convention_of(sheet)
    return [] if convention is None else _named(convention.status, sheet.names)


def settings_of(sheet: Sheet) -> list[str]:
    """The inputs of a search, in which an empty cell is a value and no gap."""
    convention = _convention_of(sheet)
    return [] if convention is None else _named(convention.settings, sheet.names)


def failed_rows(sheet: Sheet, outputs: Collection[str]) -> Array:
    """Whether its tool marks each row as failed or unfinished, unless that is itself an output."""
    convention, columns = _convention_of(sheet), status_columns(sheet)
    if convention is None or not columns or columns[0] in outputs or is_ignored("failure_code"):
        return np.zeros(sheet.n_rows, dtype=bool)
    failed = _states(sheet, columns[0]) != convention.states[0]
    if failed.any() and outputs:
        message = (
            f"{failed.sum():,} of {len(failed):,} runs have no final result, as {convention.tool} "
            f"marks in {columns[0]!r}. Those runs are left out."
        )
        warn("failure_code", message, "corrected", outputs=outputs)
    return failed


def _check_variables(sheet: Sheet, variables: list[str]) -> None:
    """Dakota draws its variables, so a column that follows from earlier ones may be a response."""
    columns = [sheet.column(name) for name in variables]
    for j, (name, values) in enumerate(zip(variables, columns, strict=True)):
        if values.dtype.kind != "O" and is_predictable(values, columns[:j]):
            raise ValueError(
                f"Dakota does not mark where the responses of {sheet.path} start, and {name!r} may "
                "be one, since it follows from the columns before it. Name the variables with "
                f"--include, or leave out each other response, as in --exclude {name!r}."
            )
    if variables:
        sheet.notes.append(
            f"Dakota does not mark where the responses start. The columns up to {variables[-1]!r} "
            "are taken for variables, since none of them follows from those before it."
        )


def tool_results(
    sheet: Sheet, targets: Collection[str], candidates: Collection[str]
) -> tuple[str, set[str]]:
    """The tool that wrote a table, and the columns that are no inputs by its convention.

    `candidates` would be taken as inputs with no word from the user, so a doubt on one is an error.
    """
    convention, names = _convention_of(sheet), list(sheet.names)
    if convention is None:
        return "", set()
    results = _named(convention.results, names)
    first = _named(convention.first_result, names)
    start = names.index(first[0]) if first else len(names)
    if convention is _NETLOGO:
        runs = sheet.column(_named(_RUN_NUMBER, names)[0])
        if len(set(runs)) < len(runs):  # With a row for each step, the step is the time.
            start += 1
    if convention is _DAKOTA:
        results += [n for n in _named("%? ?interface", names) if len(set(sheet.column(n))) == 1]
        if not first:
            start = min((names.index(name) for name in targets), default=len(names))
            unsure = set(candidates) - set(results)
            _check_variables(sheet, [name for name in names[:start] if name in unsure])
    return convention.tool, {*results, *names[start:]}
