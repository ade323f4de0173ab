"""The headers of other tools' files, which tell inputs from results, and failed runs from good."""

import re
import shlex
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..core import Array, first_few, is_ignored, warn
from ..files import Sheet, is_id
from ._counters import is_predictable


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
# The law is fitted to the column, so a true one is rejected far more seldom than this.
_MISFIT_LEVEL = 0.2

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
    """The inputs of a search, in which an empty cell is a value of its own."""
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


def _looks_drawn(values: Array, earlier: list[Array]) -> bool:
    """Whether a column does not follow from the earlier ones, and has a law that users give.

    Those are a few levels, or a uniform or normal law of the values or of their logarithms.
    """
    if values.dtype.kind == "O" or not earlier:  # A study has at least one variable.
        return True
    if not np.isfinite(values).all() or is_predictable(values, earlier):
        return False
    if len(np.unique(values)) <= len(values) / 2:
        return True
    for x in (values, np.log(values)) if values.min() > 0 else (values,):
        for law in (stats.uniform, stats.norm):
            scale, location, _ = stats.probplot(x, dist=law)[1]
            if stats.ks_1samp(x, law(location, scale).cdf).pvalue > _MISFIT_LEVEL:
                return True
    return False


def _check_variables(sheet: Sheet, names: list[str]) -> None:
    """Dakota writes all variables before any response, so the last of these columns decides."""
    names = [name for name in names if len(set(sheet.column(name))) > 1]
    columns = [sheet.column(name) for name in names]
    if names and not _looks_drawn(columns[-1], columns[:-1]):
        flags = shlex.join(word for name in names for word in ("--include", name))
        raise ValueError(
            f"Dakota does not mark where the responses of {sheet.path} start, and {names[-1]!r} "
            f"may be one. If it is, pass --exclude {names[-1]!r}. If all columns up to it are "
            f"variables, pass {flags}"
        )


def _results(convention: Convention, sheet: Sheet, targets: list[str]) -> set[str]:
    """The columns that are no inputs by a tool's convention."""
    names = sheet.names
    results = _named(convention.results, names)
    first = _named(convention.first_result, names)
    if convention is _DAKOTA:
        results += [n for n in _named("%? ?interface", names) if len(set(sheet.column(n))) == 1]
        first = first or targets
    start = min(map(names.index, first), default=len(names))
    if convention is _NETLOGO:
        runs = sheet.column(_named(_RUN_NUMBER, names)[0])
        if len(set(runs)) < len(runs):  # With a row for each step, the step is the time.
            start += 1
    return {*results, *names[start:]}


def input_names(sheet: Sheet, include: list[str], used: list[str], targets: list[str]) -> list[str]:
    """The unused columns that `--include` names, or else all but the results of a known tool."""
    included = set(sheet.find(include or ["*"], "--include")) - set(used)
    names = [name for name in sheet.names if name in included]
    convention = _convention_of(sheet)
    if convention is None:
        return names
    marked = _results(convention, sheet, targets)
    results = [name for name in names if name in marked]
    start = f"{sheet.path.name} has the columns of {convention.tool}"
    if include:
        if results:
            sheet.note(f"{start}, whose results {first_few(results)} are included as inputs.")
        return names
    names = [name for name in names if name not in marked]
    if convention is _DAKOTA and not _named(_FIRST_RESPONSE, sheet.names):
        _check_variables(sheet, names)
    listed = first_few((name for name in names if not is_id(name)), 12)
    left_out = f", and not {first_few(results)}" if results else ""
    sheet.note(f"{start}, so the inputs are {listed}{left_out}. --include names others.")
    return names
