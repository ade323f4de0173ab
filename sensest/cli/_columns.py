"""Which columns of a table, or of two, are inputs, outputs, weights and groups."""

from argparse import Namespace
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import Array, first_few, is_missing, refuse
from ..distributions import read_distributions
from ..files import (
    CHOSEN,
    RUN_ID,
    Join,
    ReadOptions,
    Sheet,
    SheetRows,
    chosen_rows,
    column_of,
    counter_values,
    distinct_ids,
    id_column,
    input_column,
    is_counter,
    is_id,
    join,
    match_names,
    matching,
    read_sheet,
    without_unit,
)
from ..surrogates import marked
from ._conventions import failed_rows, input_names, settings_of, status_columns
from ._counters import as_codes, find_counters, numbers_steps

Marginals = Mapping[str, Any] | None


@dataclass
class TableOfRuns:
    """What `analyze` takes, and what the reader has to say about it."""

    inputs: dict[str, Array] = field(default_factory=dict)
    outputs: dict[str, Array] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: The notes that the report shows before its numbers.
    warnings: list[str] = field(default_factory=list)
    #: Whether a missing input is a value of its own.
    keep_missing: bool = False
    #: Each strategy's effect, where the outputs are the strategies' costs.
    effects: dict[str, Array] = field(default_factory=dict)


def _read_files(args: Namespace, marginals: Marginals) -> tuple[SheetRows, list[Join]]:
    """The table, and each file of outputs joined to it."""

    def name_inputs(count: int) -> list[str]:
        if marginals is None:
            return [f"x{j}" for j in range(count)]
        if len(marginals) != count:
            raise ValueError(
                f"{args.table} has no header and {count} columns, and {len(marginals)} inputs are "
                "described. Put a row of column names above the runs."
            )
        return list(map(column_of, marginals))

    def name_outputs(count: int) -> list[str]:
        return ["y"] if count == 1 else [f"y{j}" for j in range(count)]

    keys = [RUN_ID, *filter(None, [args.key])]
    options = ReadOptions(args.decimal, args.encoding, args.sheet, args.na, [*args.target, *keys])
    of_table, of_results = options, replace(options, name_columns=name_outputs)
    paths = [path for path in (args.results, args.cost, args.effect) if path is not None]
    if paths or args.method:
        expected = [*keys, *map(column_of, marginals or ())]
        of_table = replace(options, expected=expected, name_columns=name_inputs)
    table = read_sheet(args.table, of_table)
    if not paths:
        return SheetRows(table, np.arange(table.n_rows)), []
    joins = [
        join(table, read_sheet(path, of_results), args.key, is_design=bool(args.method))
        for path in paths
    ]
    if not np.array_equal(joins[0].table.rows, joins[-1].table.rows):
        raise ValueError(
            f"{paths[0]} and {paths[-1]} do not repeat the same runs. Give both the same rows."
        )
    return joins[0].table, joins


def _named(sheets: Sequence[Sheet], words: Iterable[str], flag: str) -> list[str]:
    """The columns that these names or patterns stand for in any of the files."""
    names = list(dict.fromkeys(name for sheet in sheets for name in sheet.names))
    found = []
    for word in words:
        found += matching(word, names) or sheets[0].find([word], flag)
    return list(dict.fromkeys(found))


def _targets(results: Sheet, words: Collection[str], others: Collection[Any]) -> list[str]:
    """The outputs that were asked for, or else all. A pattern passes over the `others`."""
    others = {*others, id_column(results, None), *status_columns(results)}
    targets = []
    for word in words or ["*"]:
        found = results.find([word], "--target")
        is_named = word in found or not set(word) & set("*?[")
        targets += [n for n in found if is_named or not (n in others or is_counter(results, n))]
    if not words and len(targets) > 1:
        texts = [name for name in targets if results.column(name).dtype.kind == "O"]
        if 0 < len(texts) < len(targets):
            targets = [name for name in targets if name not in texts]
            results.note(
                f"{first_few(texts)} of {results.path.name} holds text, and is left out. To "
                "analyse it as classes, name it with --target."
            )
    if not targets:
        remedy = "Add the runs' outputs to it, or to a file for --results."
        if words:
            remedy = "Check --target."
        raise ValueError(f"{results.path} has no column left to be an output. {remedy}")
    return list(dict.fromkeys(targets))


def _without_failed(source: SheetRows, targets: Collection[str]) -> SheetRows:
    has_failed = failed_rows(source.sheet, targets)[source.rows]
    return SheetRows(source.sheet, np.where(has_failed, -1, source.rows))


def read_design_runs(args: Namespace, marginals: Marginals) -> tuple[TableOfRuns, Array]:
    """A design's runs in the order of their ids, and those ids. Without any, rows count from 0."""
    table, joins = _read_files(args, marginals)
    design, results = table.sheet, joins[0].results if joins else table
    key = id_column(design, args.key)
    if marginals is None:
        _refuse_chosen_runs(design)
    others = [key, CHOSEN, *_named([results.sheet, design], args.exclude, "--exclude")]
    if marginals is None:
        if not joins and not args.target:
            raise ValueError(
                "Describe the inputs with --inputs, or name the outputs with --target."
            )
        taken = others if joins else [*others, *_targets(design, args.target, others)]
        marginals = {n: None for n in design.names if n not in taken and not is_counter(design, n)}
    ids = np.arange(design.n_rows) if key is None else distinct_ids(design, key)
    order = np.argsort(ids)
    ids, places = ids[order], np.argsort(order)[table.rows]
    runs = TableOfRuns({n: input_column(design, n, m)[order] for n, m in marginals.items()})
    names = design.find(map(column_of, marginals), "the design", patterns=False)
    for joined in joins:
        joined.check_copies(names)
        others += [*joined.keys, *joined.copies().values()]
    targets = _targets(results.sheet, args.target, [*others, *names])
    done = _without_failed(results, targets)
    runs.outputs = {name: _one_result_each(done, name, ids, places) for name in targets}
    _mark(runs.inputs, marginals, chosen_rows(design)[order])
    runs.notes = list(dict.fromkeys([*design.notes, *results.sheet.notes]))
    repeated = ids[np.bincount(places) > 1]
    if len(repeated):
        runs.notes.append(
            f"{len(repeated)} run id(s) are repeated in the results, and count once: "
            f"{first_few(repeated)}."
        )
    return runs, ids


def _refuse_chosen_runs(sheet: Sheet) -> None:
    count = chosen_rows(sheet).sum()
    if count:
        refuse(
            "chosen_runs",
            f"{count} runs of {sheet.path} were chosen where they would tell most, so they are no "
            "sample of the inputs. Add --inputs and --method sample.",
        )


def _mark(inputs: dict[str, Array], marginals: Mapping[str, Any], is_chosen: Array) -> None:
    """The library knows chosen runs by their last digits, which a spreadsheet may have cut."""
    if is_chosen.any():
        for name, marginal in marginals.items():
            if marginal is not None and inputs[name].dtype.kind == "f":
                rows = inputs[name][is_chosen, None]
                inputs[name][is_chosen] = marked(read_distributions([marginal]), rows)[:, 0]


def _one_result_each(results: SheetRows, name: str, ids: Array, places: Array) -> Array:
    """An output for each id, or NaN. `places` gives each result's place among the ids."""
    values, path = results.sheet.column(name), results.sheet.path
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"Column {name!r} of {path} holds text, not results. Name the outputs with --target, "
            f"or pass --exclude {name!r}."
        )
    values = results.take(np.where(np.isfinite(values), values, np.nan))  # An overflow has failed.
    lowest, highest = np.full((2, len(ids)), np.nan)
    np.fmin.at(lowest, places, values)
    np.fmax.at(highest, places, values)
    if np.any(lowest < highest):
        raise ValueError(
            f"{path} repeats the run ids {first_few(ids[lowest < highest])} with different values "
            f"of {name!r}. Keep one result for each."
        )
    return lowest


def read_runs(args: Namespace, marginals: Marginals) -> TableOfRuns:
    """The runs of a table. `marginals` name the inputs, if the user has described them."""
    table, joins = _read_files(args, marginals)
    if not joins and not args.target:
        example = table.sheet.names[-1]
        raise ValueError(f"Say which column is the output, as in --target {example!r}.")
    sources = [table, *(joined.results for joined in joins)]
    sheets = [source.sheet for source in sources]
    _refuse_chosen_runs(table.sheet)
    runs, used = TableOfRuns(), [CHOSEN, *_named(sheets, args.exclude, "--exclude")]
    categorical = _named(sheets, args.categorical, "--categorical")
    for flag, option in (("weight", "sample_weight"), ("group", "groups")):
        for name in _named(sheets, filter(None, [getattr(args, flag)]), f"--{flag}")[:1]:
            source = next(source for source in sources if name in source.sheet.names)
            runs.metadata[option] = source.take(_metadata(source.sheet, name, flag))
            used.append(name)
    # A target that the results lack may be in the table.
    in_results = [w for w in args.target if any(matching(w, s.names) for s in sheets[1:])]
    in_table = [word for word in args.target if word not in in_results]
    own_targets = _targets(table.sheet, in_table, used) if in_table else []
    runs.outputs = _read_outputs(table, own_targets, categorical)
    for joined, outputs in zip(joins, (runs.outputs, runs.effects), strict=False):
        if in_results or not args.target:
            others = [*used, *joined.keys, *joined.copies().values()]
            targets = _targets(joined.results.sheet, in_results, others)
            outputs.update(_read_outputs(joined.results, targets, categorical))
    if marginals is None:
        used += [*runs.outputs, *(joins[0].keys if args.key else ())]
        names = input_names(table.sheet, args.include, used, own_targets)
        _read_inputs(runs, table, names, categorical, args)
        names = list(runs.inputs)
    else:
        runs.inputs = {n: table.take(input_column(table.sheet, n, m)) for n, m in marginals.items()}
        names = table.sheet.find(map(column_of, marginals), "--inputs", patterns=False)
    for joined in joins:
        joined.check_copies(names)
    if len(table.rows) > table.sheet.n_rows:
        runs.metadata.setdefault("groups", table.rows)
        runs.notes.append("Some runs have several results, which are kept together as a group.")
    runs.notes[:0] = dict.fromkeys(note for sheet in sheets for note in sheet.notes)
    if not runs.effects:
        _drop_units(runs, args.target)
    return runs


def _metadata(sheet: Sheet, name: str, flag: str) -> Array:
    if flag == "weight":
        values, what = sheet.column(name), "a number of 0 or more"
        bad = ~(np.isfinite(values) & (values >= 0)) if values.dtype.kind != "O" else values != 0
    else:
        keys = sheet.keys(name)
        values, what = as_codes(np.array(keys, dtype=object)), "a label"
        bad = np.array([key is None for key in keys])
    if bad.any():
        raise ValueError(
            f"--{flag} needs {what} in every row, and {name!r} has none on line "
            f"{sheet.lines[int(bad.argmax())]} of {sheet.path}. Correct it."
        )
    return values


def _read_column(sheet: Sheet, name: str, categorical: bool, *, is_input: bool) -> Array:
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


def _read_outputs(source: SheetRows, names: list[str], categorical: list[str]) -> dict[str, Array]:
    done = _without_failed(source, names)
    return {
        name: done.take(_read_column(source.sheet, name, name in categorical, is_input=False))
        for name in names
    }


def _read_setting(sheet: Sheet, name: str, categorical: bool) -> Array:
    """A search's parameter, which may be None throughout, or a tuple, or a word or a number."""
    labels = sheet.column(name, categorical=True)
    levels = set(labels) - {None}
    if categorical or not levels or any(str(level).startswith(("(", "[")) for level in levels):
        return labels
    try:
        return _read_column(sheet, name, False, is_input=True)
    except ValueError:
        if 2 * len(levels) > len(labels):  # Labels that seldom repeat would hide the effect.
            raise
        return labels


def _read_inputs(
    runs: TableOfRuns, table: SheetRows, names: list[str], categorical: list[str], args: Namespace
) -> None:
    """Read these columns, less those that only count the runs."""
    sheet, settings = table.sheet, settings_of(table.sheet)
    kept = match_names([*args.include, *args.categorical], sheet.names).values()
    run_id = id_column(sheet, None)
    named = [n for n in names if n not in kept and (n == run_id or is_counter(sheet, n))]
    ids = list(filter(is_id, named))
    for name in names:
        if name in ids:
            continue
        if name in settings:
            values = _read_setting(sheet, name, name in categorical)
        elif name in named:
            values = counter_values(sheet, name)
        else:
            values = _read_column(sheet, name, name in categorical, is_input=True)
        if not all(map(is_missing, values)):
            runs.inputs[name] = table.take(values)
    if not runs.inputs:
        raise ValueError(
            f"{args.table} has no column left to be an input. Check its delimiter, and name the "
            "inputs with --include, or give their file first and this one as --results."
        )
    _keep_unset(runs, settings)
    for name in [name for name in runs.inputs if name not in kept]:
        if numbers_steps(name, runs.inputs):
            codes, fate = as_codes(runs.inputs.pop(name)), "is left out"
            if "groups" not in runs.metadata:
                runs.metadata["groups"] = codes
                fate += ", and the rows of each run are kept together as a group"
            n_runs = codes.max() + 1
            runs.notes.append(f"{name!r} numbers {n_runs} runs of several rows. It {fate}.")
    outputs = [*runs.outputs.values(), *runs.effects.values()]
    for name, is_inert in find_counters(runs.inputs, outputs, named, kept).items():
        if is_inert:
            ids.append(name)
            del runs.inputs[name]
        else:
            runs.warnings.append(
                f"{name!r} looks like a counter, but the outputs may change along it, so it stays. "
                f"If it is no input, pass --exclude {name!r}."
            )
    if ids:
        note = f"The column {', '.join(ids)} is left out, since it only counts the runs."
        if ids != [run_id]:
            note += f" If it is an input, pass --include '*' --include {ids[-1]!r}."
        runs.notes.append(note)


def _keep_unset(runs: TableOfRuns, settings: Collection[str]) -> None:
    """pandas writes no cell for a parameter that is None, or that a candidate does not have."""
    names = [name for name in runs.inputs if name in settings]
    if not names:
        return
    is_done = [not all(map(is_missing, row)) for row in zip(*runs.outputs.values(), strict=True)]
    unset = [name for name in names if any(map(is_missing, runs.inputs[name][is_done]))]
    if unset:
        runs.keep_missing = True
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
