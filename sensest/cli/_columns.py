"""Which columns of a table, or of two, are inputs, outputs, weights and groups."""

import warnings
from argparse import Namespace
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from ..core import Array, first_few, is_gap
from ..files import (
    RUN_ID,
    ReadOptions,
    Sheet,
    as_keys,
    column_of,
    counts_runs,
    input_column,
    is_counter,
    matching,
    pair_rows,
    read_sheet,
    without_unit,
)

# A judgement: a column that only counts the rows goes with an output this rarely.
_LINKED = 1e-3
# A judgement: so many rows that count up by one are no chance.
_FEWEST_COUNTED = 20


@dataclass
class Runs:
    """What `analyze` takes, and what the reader has to say about it."""

    inputs: dict[str, Array]
    outputs: dict[str, Array]
    metadata: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def input_namer(names: Collection[str] | None, source: Any) -> Any:
    """Names the columns of a sample that has no header."""

    def name_columns(count: int) -> list[str]:
        if names is not None and len(names) != count:
            raise ValueError(
                f"{source} has no header and {count} columns, and {len(names)} inputs are "
                "described. Put a row of column names above the runs."
            )
        return [f"x{j}" for j in range(count)] if names is None else list(map(column_of, names))

    return name_columns


def name_outputs(count: int) -> list[str]:
    return ["y"] if count == 1 else [f"y{j}" for j in range(count)]


def chosen(sheets: Sequence[Sheet], words: Iterable[str], flag: str) -> list[str]:
    """The columns that these names or patterns stand for in any of the files."""
    names = list(dict.fromkeys(name for sheet in sheets for name in sheet.names))
    found = []
    for word in words:
        found += matching(word, names) or sheets[0].find([word], flag)
    return list(dict.fromkeys(found))


def targets_of(results: Sheet, words: Collection[str], others: Collection[str]) -> list[str]:
    """The outputs that were asked for, or else all. A pattern passes over the `others`."""
    targets = []
    for word in words or ["*"]:
        found = results.find([word], "--target")
        is_named = word in found or not set(word) & set("*?[")
        targets += [n for n in found if is_named or not (n in others or is_counter(results, n))]
    if not words and len(targets) > 1:
        texts = [name for name in targets if results.column(name).dtype.kind == "O"]
        if 0 < len(texts) < len(targets):
            targets = [name for name in targets if name not in texts]
            results.notes.append(
                f"{first_few(texts)} of {results.path.name} holds text, and is left out. To "
                "analyse it as classes, name it with --target."
            )
    if not targets:
        raise ValueError(
            f"{results.path} has no column left to be an output. "
            + (
                "Check --target."
                if words
                else "Add the runs' outputs to it, or to a file for --results."
            )
        )
    return list(dict.fromkeys(targets))


def _read(sheet: Sheet, name: str, categorical: bool, is_input: bool) -> Array:
    values = sheet.column(name, categorical=categorical, is_input=is_input)
    if all(map(is_gap, values)):
        remedy = f", or pass --exclude {name!r}" * is_input
        raise ValueError(f"Column {name!r} of {sheet.path} is empty. Fill it in{remedy}.")
    if is_input and values.dtype.kind == "f" and np.isinf(values).any():
        line = sheet.reader.lines[int(np.isinf(values).argmax())]
        raise ValueError(
            f"The input {name!r} is infinite on line {line} of {sheet.path}. Correct it, or "
            "pass --na inf."
        )
    return values


def _take(values: Array, rows: Array) -> Array:
    """A row of -1 is a gap."""
    if len(rows) == len(values) and (rows == np.arange(len(rows))).all():
        return values
    return np.where(rows < 0, np.nan if values.dtype.kind in "iuf" else None, values[rows])  # type: ignore[arg-type]


def _counts_rows(values: Array) -> bool:
    return (
        values.dtype.kind in "iuf"
        and len(values) >= _FEWEST_COUNTED
        and bool(values[0] % 1 == 0 and (np.diff(values) == 1).all())
    )


def _follows_order(y: Array) -> bool:
    """Whether an output's level or spread changes along the rows, slowly or quickly."""
    y = np.unique(y[[not is_gap(value) for value in y]], return_inverse=True)[1]
    if len(y) < _FEWEST_COUNTED or not y.any():
        return False
    with warnings.catch_warnings(action="ignore"):  # a part may be constant
        tests = [stats.spearmanr(np.arange(len(y)), y), stats.spearmanr(y[1:], y[:-1])]
        tests += [test(*np.array_split(y, 8)) for test in (stats.kruskal, stats.fligner)]
    return any(test.pvalue < _LINKED for test in tests)


def _drop_unnamed_counters(runs: Runs, kept: Collection[str]) -> list[str]:
    """A column that counts 1, 2, 3 may be a swept input, if an output follows it."""
    found = [n for n, x in runs.inputs.items() if n not in kept and _counts_rows(x)]
    if not found or len(found) == len(runs.inputs):
        return []
    if any(map(_follows_order, runs.outputs.values())):
        runs.doubts.append(
            f"{first_few(found)} counts the rows, and the outputs change along it. If it is no "
            f"input, pass --exclude {found[0]!r}."
        )
        return []
    runs.inputs = {name: x for name, x in runs.inputs.items() if name not in found}
    return found


def _group_steps(runs: Runs, kept: Collection[str]) -> None:
    """A run's number that repeats, with most inputs fixed, marks the steps of one run."""
    for name in [n for n in runs.inputs if counts_runs(n) and "run" in n.lower() and n not in kept]:
        codes, firsts = _codes(runs.inputs[name])
        others = [x for n, x in runs.inputs.items() if n != name and len(_codes(x)[1]) > 1]
        n_fixed = sum(np.array_equal(own := _codes(x)[0], own[firsts][codes]) for x in others)
        if len(firsts) < len(codes) and 2 * n_fixed >= len(others) > 0:
            del runs.inputs[name]
            fate = "is left out"
            if runs.metadata.setdefault("groups", codes) is codes:
                fate += ", and the rows of each run are kept together as a group"
            runs.notes.append(f"{name!r} numbers {len(firsts)} runs of several rows. It {fate}.")


def _codes(values: Array) -> tuple[Array, Array]:
    """A number for each row, shared by equal values, and the first row of each number."""
    plain = values.astype(str) if values.dtype.kind == "O" else values
    _, firsts, codes = np.unique(plain, return_index=True, return_inverse=True)
    return codes, firsts


def _check_copies(table: Sheet, results: Sheet, runs: Runs, rows: Array) -> None:
    """Inputs that the results repeat show whether the rows belong together."""
    for name in (name for name in runs.inputs if name in results.names):
        own, copy = runs.inputs[name][rows >= 0], results.column(name)[rows[rows >= 0]]
        if own.dtype.kind in "iuf" and copy.dtype.kind in "iuf":
            odd = np.abs(own - copy) > 0.02 * (np.nanmax(own) - np.nanmin(own)) + 1e-4 * np.abs(own)
            if odd.any():
                line = results.reader.lines[int(rows[rows >= 0][odd.argmax()])]
                raise ValueError(
                    f"Line {line} of {results.path} has another {name!r} than its row of "
                    f"{table.path}. Pass the inputs from which these results were made, or join "
                    "the files on a column of ids with --key."
                )


def _two_sheets(
    args: Namespace, options: ReadOptions, marginals: Mapping[str, Any] | None
) -> tuple[Sheet, Sheet]:
    if args.results is None:
        return (sheet := read_sheet(args.table, options)), sheet
    expected = [RUN_ID, *filter(None, [args.key]), *map(column_of, marginals or ())]
    namer = input_namer(marginals, args.table)
    return (
        read_sheet(args.table, replace(options, expected=expected, name_columns=namer)),
        read_sheet(args.results, replace(options, name_columns=name_outputs)),
    )


def read_runs(args: Namespace, options: ReadOptions, marginals: Mapping[str, Any] | None) -> Runs:
    """`marginals` name the inputs, if the user has described them."""
    table, results = sheets = _two_sheets(args, options, marginals)
    if table is results and not args.target:
        raise ValueError(f"Say which column is the output, as in --target {table.names[-1]!r}.")
    rows = own = np.arange(table.n_rows)
    keys: list[str] = []
    runs = Runs({}, {})
    if table is not results:
        rows, own, keys, runs.notes, runs.doubts = pair_rows(table, results, args.key)
    excluded, categorical = (
        chosen(sheets, getattr(args, flag), f"--{flag}") for flag in ("exclude", "categorical")
    )
    used = [*keys, *excluded]
    for flag, option in (("weight", "sample_weight"), ("group", "groups")):
        for name in chosen(sheets, filter(None, [getattr(args, flag)]), f"--{flag}")[:1]:
            sheet, order = (table, rows) if name in table.names else (results, own)
            runs.metadata[option] = _take(_metadata(sheet, name, flag), order)
            used.append(name)
    in_table = [w for w in args.target if table is not results and not matching(w, results.names)]
    sources = [(table, rows, name) for name in table.find(in_table, "--target")]
    if (words := [word for word in args.target if word not in in_table]) or not args.target:
        others = [*used, RUN_ID, *(table.names if table is not results else ())]
        sources += [(results, own, name) for name in targets_of(results, words, others)]
    for sheet, order, name in sources:
        runs.outputs[name] = _take(_read(sheet, name, name in categorical, False), order)
    if marginals is not None:
        table.check_names(map(column_of, marginals), "the description of the inputs")
        runs.inputs = {n: input_column(table, n, m)[rows] for n, m in marginals.items()}
    else:
        _read_inputs(runs, table, rows, args, [*used, *runs.outputs], categorical)
    if table is not results:
        _check_copies(table, results, runs, own)
        if len(np.unique(rows)) < len(rows):
            runs.metadata.setdefault("groups", rows)
            runs.notes.append("Some runs have several results, which are kept together as a group.")
    runs.notes[:0] = dict.fromkeys([*table.notes, *results.notes])
    _drop_units(runs, args.target)
    return runs


def _metadata(sheet: Sheet, name: str, flag: str) -> Array:
    if flag == "weight":
        values = sheet.column(name)
        bad = ~(np.isfinite(values) & (values >= 0)) if values.dtype.kind != "O" else values != 0
    else:
        keys = as_keys(sheet.texts(name))
        values, bad = _codes(np.array(keys, dtype=object))[0], np.array([k is None for k in keys])
    if bad.any():
        what = "a number of 0 or more" if flag == "weight" else "a label"
        raise ValueError(
            f"--{flag} needs {what} in every row, and {name!r} has none on line "
            f"{sheet.reader.lines[int(bad.argmax())]} of {sheet.path}. Correct it."
        )
    return values


def _read_inputs(
    runs: Runs, table: Sheet, rows: Array, args: Namespace, used: list[str], categorical: list[str]
) -> None:
    names = [n for n in table.find(args.include or ["*"], "--include") if n not in used]
    names = sorted(names, key={name: j for j, name in enumerate(table.names)}.__getitem__)
    kept = [*args.include, *args.categorical]
    counters = [n for n in names if n not in kept and (n == RUN_ID or is_counter(table, n))]
    for name in (name for name in names if name not in counters):
        runs.inputs[name] = _take(_read(table, name, name in categorical, True), rows)
    if not runs.inputs:
        raise ValueError(
            f"{args.table} has no column left to be an input. Check its delimiter and the flags."
        )
    _group_steps(runs, kept)
    counters += _drop_unnamed_counters(runs, kept)
    if counters:
        runs.notes.append(
            f"The column {', '.join(counters)} is left out, since it seems only to count the runs."
            + f" If it is an input, pass --include '*' --include {counters[-1]!r}."
            * (counters != [RUN_ID])
        )


def _drop_units(runs: Runs, words: Collection[str]) -> None:
    """A user who names an output without its unit gets all names so."""
    short = {name: without_unit(name) for name in (*runs.inputs, *runs.outputs)}
    is_meant = any(name not in words and short[name] in words for name in runs.outputs)
    if is_meant and len(set(short.values())) == len(short):
        runs.inputs = {short[name]: values for name, values in runs.inputs.items()}
        runs.outputs = {short[name]: values for name, values in runs.outputs.items()}
        changed = first_few((name for name in short if short[name] != name), 12)
        runs.notes.append(f"The names are shown without their units: {changed}.")
