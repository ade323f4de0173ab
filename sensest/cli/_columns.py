"""Which columns of a table, or of two, are inputs, outputs, weights and groups."""

from argparse import Namespace
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import Array, first_few, is_missing
from ..files import (
    RUN_ID,
    ReadOptions,
    Sheet,
    as_keys,
    column_of,
    counter_values,
    input_column,
    is_counter,
    is_id,
    matching,
    pair_rows,
    read_sheet,
    without_unit,
)
from ._conventions import failed_rows, settings_of, status_columns, tool_results
from ._evidence import FEWEST_ROWS, as_codes, improves_fit, is_predictable, may_have_effect


@dataclass
class TableOfRuns:
    """What `analyze` takes, and what the reader has to say about it."""

    inputs: dict[str, Array]
    outputs: dict[str, Array]
    metadata: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    #: Whether a gap in an input is a value of its own.
    keep_gaps: bool = False
    #: Each strategy's effect, where the outputs are the strategies' costs.
    effects: dict[str, Array] = field(default_factory=dict)


def spellings(wanted: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """Each wanted name that is among `names`, as it stands there: perhaps in another case."""
    exact, folded = set(names), {name.casefold(): name for name in names}
    found = {name: name if name in exact else folded.get(name.casefold()) for name in wanted}
    return {name: spelling for name, spelling in found.items() if spelling is not None}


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
    others = {*others, *spellings([RUN_ID], results.names).values(), *status_columns(results)}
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
        remedy = "Add the runs' outputs to it, or to a file for --results."
        if words:
            remedy = "Check --target."
        raise ValueError(f"{results.path} has no column left to be an output. {remedy}")
    return list(dict.fromkeys(targets))


def _read(sheet: Sheet, name: str, categorical: bool, is_input: bool) -> Array:
    values = sheet.column(name, categorical=categorical, is_input=is_input)
    if all(map(is_missing, values)):
        remedy = f"Fill it in, or pass --exclude {name!r}" if is_input else "Fill it in"
        raise ValueError(f"Column {name!r} of {sheet.path} is empty. {remedy}.")
    if is_input and values.dtype.kind == "f" and np.isinf(values).any():
        line = sheet.lines[int(np.isinf(values).argmax())]
        raise ValueError(
            f"The input {name!r} is infinite on line {line} of {sheet.path}. Correct it, or "
            "pass --na inf."
        )
    return values


def _read_setting(sheet: Sheet, name: str, categorical: bool) -> Array:
    """A search's parameter, which may be None throughout, or a tuple, or a word or a number."""
    labels = sheet.column(name, categorical=True)
    levels = set(labels) - {None}
    if categorical or not levels or any(str(level).startswith(("(", "[")) for level in levels):
        return labels
    try:
        return _read(sheet, name, False, True)
    except ValueError:
        if 2 * len(levels) > len(labels):  # Labels that seldom repeat would hide the effect.
            raise
        return labels


def _take(values: Array, rows: Array) -> Array:
    """A row of -1 is a gap."""
    if len(rows) == len(values) and (rows == np.arange(len(rows))).all():
        return values
    if values.dtype.kind in "Mm":
        return np.where(rows < 0, np.array("NaT", dtype=values.dtype), values[rows])
    return np.where(rows < 0, np.nan if values.dtype.kind in "iuf" else None, values[rows])  # type: ignore[arg-type]


def _is_serial(values: Array) -> bool:
    """Whether each row has a whole number of its own."""
    is_whole = values.dtype.kind in "iuf" and not np.any(values % 1 != 0)
    return is_whole and len(np.unique(values)) == len(values)


def _counts_rows(values: Array) -> bool:
    """Whether the rows count up from 0 or 1. From any other start they may be years."""
    if values.dtype.kind not in "iuf" or len(values) < FEWEST_ROWS:
        return False
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))


def _drop_counters(runs: TableOfRuns, named: Collection[str], kept: Collection[str]) -> list[str]:
    """Leave out what looks like a counter, unless the values show that it may be a swept input."""
    suspects = [n for n, x in runs.inputs.items() if n in named or _counts_rows(x)]
    suspects = [name for name in suspects if name not in kept]
    others = [x for name, x in runs.inputs.items() if name not in suspects]
    outputs = [*runs.outputs.values(), *runs.effects.values()]
    counters = []
    for name in suspects if others else ():
        values = runs.inputs[name]
        if values.dtype.kind == "O":
            may_be_input = False
        elif name in named and is_predictable(values, others):
            # The order of a grid or of sorted rows follows from the inputs, and so goes with y.
            may_be_input = improves_fit(values, others, outputs)
        else:
            # With no name to go by, any link counts, even one that other inputs could explain.
            is_linked = name not in named and may_have_effect(values, [], outputs)
            may_be_input = is_linked or may_have_effect(values, others, outputs)
        if may_be_input:
            runs.doubts.append(
                f"{name!r} looks like a counter, but the outputs may change along it, so it stays. "
                f"If it is no input, pass --exclude {name!r}."
            )
        else:
            counters.append(name)
    runs.inputs = {name: x for name, x in runs.inputs.items() if name not in counters}
    return counters


def _group_steps(runs: TableOfRuns, kept: Collection[str]) -> None:
    """A run's number that repeats, with most inputs fixed, marks the steps of one run."""
    for name in [n for n in runs.inputs if is_id(n) and "run" in n.lower() and n not in kept]:
        codes = as_codes(runs.inputs[name])
        firsts = np.unique(codes, return_index=True)[1]
        if len(firsts) == len(codes):
            continue
        others = [as_codes(x) for other, x in runs.inputs.items() if other != name]
        is_fixed = [np.array_equal(own, own[firsts][codes]) for own in others if own.any()]
        if is_fixed and np.mean(is_fixed) >= 1 / 2:
            del runs.inputs[name]
            fate = "is left out"
            if "groups" not in runs.metadata:
                runs.metadata["groups"] = codes
                fate += ", and the rows of each run are kept together as a group"
            runs.notes.append(f"{name!r} numbers {len(firsts)} runs of several rows. It {fate}.")


def _first_difference(own: Array, copy: Array) -> int | None:
    """The first row in which a copy of an input differs by more than its rounding."""
    if own.dtype.kind not in "iuf" or copy.dtype.kind not in "iuf":
        return None
    odd = np.abs(own - copy) > 0.02 * (np.nanmax(own) - np.nanmin(own)) + 1e-4 * np.abs(own)
    return int(odd.argmax()) if odd.any() else None


@dataclass
class _ColumnSource:
    """A file, and its row for each run."""

    sheet: Sheet
    rows: Array


def _copies(table: _ColumnSource, results: _ColumnSource) -> dict[str, str]:
    """The results' names for the table's columns that they repeat.

    A name in another letter case may be another quantity, so its values must be the same ones.
    """
    copies, has_row = spellings(table.sheet.names, results.sheet.names), results.rows >= 0
    for name, copy in list(copies.items()):
        if copy != name:
            own = table.sheet.column(name)[table.rows[has_row]]
            found = results.sheet.column(copy)[results.rows[has_row]]
            is_numeric = "O" not in (own.dtype.kind, found.dtype.kind)
            if is_numeric and _first_difference(np.sort(own), np.sort(found)) is not None:
                del copies[name]
    return copies


def _check_copies(table: _ColumnSource, results: _ColumnSource, runs: TableOfRuns) -> None:
    """Inputs that the results repeat show whether the rows belong together."""
    sheet, has_row = results.sheet, results.rows >= 0
    rows = results.rows[has_row]
    for name, copy in _copies(table, results).items():
        if name not in runs.inputs:
            continue
        row = _first_difference(runs.inputs[name][has_row], sheet.column(copy)[rows])
        if row is not None:
            raise ValueError(
                f"Line {sheet.lines[int(rows[row])]} of {sheet.path} has another {name!r} "
                f"than its row of {table.sheet.path}. Pass the inputs from which these results "
                "were made, or join the files on a column of ids with --key."
            )


def _read_sources(
    args: Namespace, options: ReadOptions, marginals: Mapping[str, Any] | None, runs: TableOfRuns
) -> tuple[_ColumnSource, list[_ColumnSource], list[str]]:
    """The table, the files of outputs, and the columns on which they are joined."""
    paths = [path for path in (args.results, args.cost, args.effect) if path is not None]
    if not paths:
        sheet = read_sheet(args.table, options)
        if not args.target:
            raise ValueError(f"Say which column is the output, as in --target {sheet.names[-1]!r}.")
        return _ColumnSource(sheet, np.arange(sheet.n_rows)), [], []
    expected = [RUN_ID, *filter(None, [args.key]), *map(column_of, marginals or ())]
    namer = input_namer(marginals, args.table)
    table = read_sheet(args.table, replace(options, expected=expected, name_columns=namer))
    sources, keys, orders = [], [], []
    for path in paths:
        sheet = read_sheet(path, replace(options, name_columns=name_outputs))
        pairing = pair_rows(table, sheet, args.key)
        sources.append(_ColumnSource(sheet, pairing.results))
        orders.append(pairing.inputs)
        keys += pairing.keys
        runs.notes += pairing.notes
        runs.doubts += pairing.doubts
    if not np.array_equal(orders[0], orders[-1]):
        raise ValueError(
            f"{paths[0]} and {paths[-1]} do not repeat the same runs. Give both the same rows."
        )
    return _ColumnSource(table, orders[0]), sources, keys


def _read_outputs(
    source: _ColumnSource, names: Collection[str], categorical: Collection[str]
) -> dict[str, Array]:
    sheet = source.sheet
    rows = np.where(failed_rows(sheet, names)[source.rows], -1, source.rows)
    return {name: _take(_read(sheet, name, name in categorical, False), rows) for name in names}


def read_runs(
    args: Namespace, options: ReadOptions, marginals: Mapping[str, Any] | None
) -> TableOfRuns:
    """`marginals` name the inputs, if the user has described them."""
    runs = TableOfRuns({}, {})
    table, results, keys = _read_sources(args, options, marginals, runs)
    sheets = [source.sheet for source in (table, *results)]
    used = chosen(sheets, args.exclude, "--exclude")
    categorical = chosen(sheets, args.categorical, "--categorical")
    for flag, option in (("weight", "sample_weight"), ("group", "groups")):
        for name in chosen(sheets, filter(None, [getattr(args, flag)]), f"--{flag}")[:1]:
            source = next(source for source in (table, *results) if name in source.sheet.names)
            runs.metadata[option] = _take(_metadata(source.sheet, name, flag), source.rows)
            used.append(name)
    # A target that the results lack may be in the table.
    in_table = [
        word for word in args.target if not any(matching(word, s.names) for s in sheets[1:])
    ]
    words = [word for word in args.target if word not in in_table]
    own_targets = targets_of(table.sheet, in_table, used) if in_table else []
    runs.outputs = _read_outputs(table, own_targets, categorical)
    for source, outputs in zip(results, (runs.outputs, runs.effects), strict=False):
        if words or not args.target:
            names = targets_of(
                source.sheet, words, [*used, *keys, *_copies(table, source).values()]
            )
            outputs.update(_read_outputs(source, names, categorical))
    if marginals is None:
        used += [*runs.outputs, *(keys if args.key else ())]
        names = _input_names(table.sheet, args, used, own_targets, runs)
        _read_inputs(runs, table, names, categorical, args)
    else:
        table.sheet.find(map(column_of, marginals), "the description of the inputs")
        runs.inputs = {n: input_column(table.sheet, n, m)[table.rows] for n, m in marginals.items()}
    for source in results:
        _check_copies(table, source, runs)
    if results and len(np.unique(table.rows)) < len(table.rows):
        runs.metadata.setdefault("groups", table.rows)
        runs.notes.append("Some runs have several results, which are kept together as a group.")
    runs.notes[:0] = dict.fromkeys(note for sheet in sheets for note in sheet.notes)
    if not runs.effects:
        _drop_units(runs, args.target)
    return runs


def _metadata(sheet: Sheet, name: str, flag: str) -> Array:
    if flag == "weight":
        values = sheet.column(name)
        bad = ~(np.isfinite(values) & (values >= 0)) if values.dtype.kind != "O" else values != 0
    else:
        keys = as_keys(sheet.texts(name))
        values = as_codes(np.array(keys, dtype=object))
        bad = np.array([key is None for key in keys])
    if bad.any():
        what = "a number of 0 or more" if flag == "weight" else "a label"
        raise ValueError(
            f"--{flag} needs {what} in every row, and {name!r} has none on line "
            f"{sheet.lines[int(bad.argmax())]} of {sheet.path}. Correct it."
        )
    return values


def _input_names(
    sheet: Sheet, args: Namespace, used: Collection[str], targets: list[str], runs: TableOfRuns
) -> list[str]:
    """The columns that `--include` names, or else all but the results of a known tool."""
    included = set(sheet.find(args.include or ["*"], "--include")) - set(used)
    names = [name for name in sheet.names if name in included]
    tool, marked = tool_results(sheet, targets, () if args.include else names)
    if not tool:
        return names
    results = [name for name in names if name in marked]
    start = f"{sheet.path.name} has the columns of {tool}"
    if args.include:
        if results:
            runs.notes.append(
                f"{start}, whose results {first_few(results)} are included as inputs."
            )
        return names
    names = [name for name in names if name not in marked]
    listed = first_few((name for name in names if not is_id(name)), 12)
    left_out = f", and not {first_few(results)}" if results else ""
    runs.notes.append(f"{start}, so the inputs are {listed}{left_out}. --include names others.")
    return names


def _read_inputs(
    runs: TableOfRuns,
    table: _ColumnSource,
    names: list[str],
    categorical: list[str],
    args: Namespace,
) -> None:
    sheet, settings = table.sheet, settings_of(table.sheet)
    kept = list(spellings([*args.include, *args.categorical], sheet.names).values())
    run_id = list(spellings([RUN_ID], sheet.names).values())
    named = [n for n in names if n not in kept and (n in run_id or is_counter(sheet, n))]
    counters = [name for name in named if is_id(name)]
    for name in (name for name in names if name not in counters):
        if name in settings:
            values = _read_setting(sheet, name, name in categorical)
        elif name in named:
            values = counter_values(sheet, name)
        else:
            values = _read(sheet, name, name in categorical, True)
        if not all(map(is_missing, values)):
            runs.inputs[name] = _take(values, table.rows)
        if is_id(name) and _is_serial(values):  # Few of the runs may have been kept.
            named.append(name)
    if not runs.inputs:
        raise ValueError(
            f"{args.table} has no column left to be an input. Check its delimiter, and name the "
            "inputs with --include, or give their file first and this one as --results."
        )
    _keep_unset(runs, settings)
    _group_steps(runs, kept)
    counters += _drop_counters(runs, named, kept)
    if counters:
        note = f"The column {', '.join(counters)} is left out, since it only counts the runs."
        if counters != run_id:
            note += f" If it is an input, pass --include '*' --include {counters[-1]!r}."
        runs.notes.append(note)


def _keep_unset(runs: TableOfRuns, settings: Collection[str]) -> None:
    """pandas writes no cell for a parameter that is None, or that a candidate does not have."""
    names = [name for name in runs.inputs if name in settings]
    if not names:
        return
    is_done = [not all(map(is_missing, row)) for row in zip(*runs.outputs.values(), strict=True)]
    unset = [name for name in names if any(map(is_missing, runs.inputs[name][is_done]))]
    if unset:
        runs.keep_gaps = True
        runs.notes.append(
            f"Where {first_few(unset)} is empty, it is None or does not apply. That counts as a "
            "value of its own."
        )


def _drop_units(runs: TableOfRuns, words: Collection[str]) -> None:
    """A user who names an output without its unit gets all names so."""
    short = {name: without_unit(name) for name in (*runs.inputs, *runs.outputs)}
    is_meant = any(name not in words and short[name] in words for name in runs.outputs)
    if is_meant and len(set(short.values())) == len(short):
        runs.inputs = {short[name]: values for name, values in runs.inputs.items()}
        runs.outputs = {short[name]: values for name, values in runs.outputs.items()}
        changed = first_few((name for name in short if short[name] != name), 12)
        runs.notes.append(f"The names are shown without their units: {changed}.")
