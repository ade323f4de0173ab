"""Other tools' layouts, odd cells, and the two readers of text."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sensest import from_salib
from sensest.files import ReadOptions, read_sheet

VALUES = np.random.default_rng(0).uniform(0.1, 4, (30, 3)).round(4)


def lines(form):
    return "".join(form.format(*row, n=n) + "\n" for n, row in enumerate(VALUES, 1))


FRAME = pd.DataFrame(VALUES, columns=list("aby"))
PLAIN, COUNTED = lines("{},{},{}"), lines("{n},{},{},{}")
LAYOUTS = {
    "NetLogo": '"BehaviorSpace results"\n"m.nlogo"\n"min-pxcor","max-pxcor","min-pycor","max-pycor"'
    '\n"-1","1","-1","1"\n"[run number]","a","b","y"\n' + lines('"{n}","{}","{}","{}"'),
    "Dakota": "%eval_id interface   a    b   y\n" + lines("{n}   NO_ID   {}  {}  {} "),
    "COMSOL": "% Model: m.mph\n% Date: Jan 2024\n% a (m)   b   y (N)\n" + lines("{}   {}   {}"),
    "COMSOL, close": "% Model: m.mph\n% a (m) b (1/s) y (N)\n" + lines("{} {} {}"),
    "COMSOL as CSV": "% Model,m.mph\n% a (m),b,y (N)\n" + PLAIN,
    "@RISK": "Data,,,\n\nName,a,b,y\nDescription,In,In,Out\nIteration,$B$1,$B$2,$B$3\n" + COUNTED,
    "Crystal Ball": "Statistics,a,b,y\nTrials,30,30,30\nMean,2,2,2\n\nPercentiles,a,b,y\n"
    "0%,0,0,0\n50%,2,2,2\n100%,4,4,4\n\nTrial values,a,b,y\n" + COUNTED,
    "a table below": "Trial,a,b,y\n" + COUNTED + "\nPercentiles,a,b,y\n0%,0,0,0\n100%,4,4,4\n",
    "a unit of one": "a,b,y\n1,kg,N\n" + PLAIN,
    "no units": "a,b,y\n-,-,-\n" + PLAIN,
    "subtotals": "batch,a,b,y\n"
    + "".join(
        "".join(f"one,{a},{b},{y}\n" for a, b, y in part) + "Total,{},{},{}\n".format(*part.sum(0))
        for part in np.split(VALUES, 2)
    ),
    "a spreadsheet's subtotals": "wood,a,b,y\n"
    + "".join(
        "".join(f"{wood},{a},{b},{y}\n" for a, b, y in part)
        + "{} Total,{},{},{}\n".format(wood, *part.sum(0))
        for wood, part in zip(["oak", "ash"], np.split(VALUES, 2), strict=True)
    )
    + "Grand Total,{},{},{}\n".format(*VALUES.sum(0)),
    "a total of one column": "k,a,b,y\n"
    + lines("ok,{},{},{}")
    + f"Total,,1.5,{VALUES[:, 2].sum()}",
    "percentiles and unknown statistics": pd.concat(
        [FRAME.set_axis(["oak"] * 30), FRAME.describe([0.05, 0.95]), FRAME.agg(["sem", "skew"])]
    ).to_csv(index_label="wood"),
    "statistics below a blank row": f"a,b,y\n{PLAIN},,\n"
    + "".join(f"{a:.4f},{b:.4f},{y:.4f}\n" for a, b, y in (VALUES.mean(0), VALUES.std(0))),
    "a description below words": pd.concat(
        [FRAME.set_axis([c + d for c in "abcdef" for d in "vwxyz"]), FRAME.describe()]
    ).to_csv(),
    "batches in other orders": FRAME[:9].to_csv(index=False)
    + FRAME[9:][list("yab")].to_csv(index=False),
    "a unit like the target": "a,b,y\nm,kg,y\n" + PLAIN,
    "one cell a line": "".join(f'"{line}"\n' for line in ("a,b,y\n" + PLAIN).splitlines()),
    "statistics below": "run,a,b,y\n" + COUNTED + "Mean,2,2,2\nStd. dev.,1,1,1\nExported today\n",
    "a labelled total": "name,a,b,y\n" + lines("r{n},{},{},{}") + "Total,1,2,3\n",
    "bare sums": "a,b,y\n" + PLAIN + ",".join(map(str, VALUES.sum(axis=0))),
    "sums and means": "a,b,y\n"
    + PLAIN
    + "".join(f"{a},{b},{y}\n" for a, b, y in (VALUES.sum(0), VALUES.mean(0))),
    "one sum": f"a,b,y\n{PLAIN},,{VALUES[:, 2].sum():.3f}\n",
    "a total on top": "name,a,b,y\nTotal,1,2,3\n" + lines("r{n},{},{},{}"),
    "a description": pd.concat([FRAME, FRAME.describe()]).to_csv(),
    "a description below names": pd.concat([FRAME.rename("r{}".format), FRAME.describe()]).to_csv(),
    "units in cells": "a,b,y\n" + lines("{}kg,USD {},{} kN/m²"),
    "printed arrays": "a,b,y\n" + lines("[{}],np.float64({}),array([{}])"),
    "a long cell": "a,b,y,log\n" + lines("{},{},{},ok").replace("ok", "x" * 140_000, 1),
}


def read(path, text=None, **options):
    if text is not None:
        path.write_bytes(text.encode())
    return read_sheet(path, ReadOptions(**options))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_runs_are_found(layout, tmp_path):
    sheet = read(tmp_path / "runs.txt", LAYOUTS[layout], expected=["y"])
    found = [sheet.column(name) for name in sheet.find("aby", "--target")]
    assert_array_equal(np.transpose(found), VALUES)


def test_negatives_in_brackets_and_none_as_a_setting(tmp_path):
    sheet = read(tmp_path / "runs.csv", "y,cap\n(1.5),None\n2.5-,10\n$(3),20\n4,10\n")
    assert_array_equal(sheet.column("y"), [-1.5, -2.5, -3, 4])
    assert list(sheet.column("cap", is_input=True)) == ["None", "10", "20", "10"]
    assert_array_equal(sheet.column("cap"), [np.nan, 10, 20, 10])
    assert len(sheet.notes) == 3


def test_what_only_looks_like_a_total_or_a_unit_stays(tmp_path):
    sheet = read(tmp_path / "runs.csv", "pool,zone,y\nmax,1a,1\nmean,1b,2\nmax,2a,3\nmean,2b,4\n")
    assert list(sheet.column("pool")) == ["max", "mean"] * 2
    assert list(sheet.column("zone")) == ["1a", "1b", "2a", "2b"]
    with pytest.raises(ValueError, match="'failed' on line 2"):
        read(tmp_path / "runs.csv", "run,y\n1,failed\n2,0.5\n3,0.7\n").column("y")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\ty\n1\t1.885\n2\t876\n3\t3.390\n", "decimal mark"),
        ("a,y\n" + lines("{n},{} kN").replace("kN", "N", 1), "N' on line 2, among values in kN"),
        ("a,y\n" + lines("{n},{} ± {}"), "no plain number"),
    ],
)
def test_numbers_that_cannot_be_read_never_become_classes(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "runs.txt", text).column("y")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,y\n" + PLAIN + "{},{},{}".format(*VALUES.mean(0)), "Line 32 .* means"),
        ("k,a,y\n" + lines("ok,{},{}") + "Total,70,80\n", "Line 32 .* not the runs' sum"),
        ("a,b,y\n" + PLAIN + "a,c,y\n" + PLAIN, "Line 32 .* second table"),
        ("a,y\n" + lines("{},{}%") + "1,5\n", "line 2, among values with no unit"),
        ("a,y\n" + lines("{},${}") + "1,€5\n", "one unit"),
        ("a,y\n" + "1,5%\n2,5\n" * 5, "one unit"),
        ('a,y\n1.5,"open\n' + lines("{},ok") + '2.5,"shut\n', "line 2 has a broken quotation"),
    ],
)
def test_where_two_readings_differ_the_line_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "runs.csv", text, expected=["y"]).column("y")


def test_runs_that_look_like_a_header_or_like_statistics_stay(tmp_path):
    frame = FRAME.assign(depth=["2", "3", "None"] * 10, scaled=["N", "Y", "y"] * 10)
    frame.insert(0, "pooling", ["none"] * 26 + ["mean", "median", "min", "max"])
    sheet = read(tmp_path / "runs.csv", frame.to_csv(index=False), expected=["y"])
    for name, values in frame.items():
        assert_array_equal(sheet.column(name, is_input=name != "y"), values)


def test_na_among_words_is_a_gap_where_the_file_shows_it(tmp_path):
    def regions(text):
        return read(tmp_path / "runs.csv", text).column("region", is_input=True).tolist()

    assert regions("region,y\nNA,1\nEU,NA\nNa,3\n") == [None, "EU", "Na"]
    assert regions('"region","y"\nNA,1\n"EU",2\n"AP",3\n') == [None, "EU", "AP"]
    assert regions('"region","y"\n"NA",1\n"EU",NA\n"AP",3\n') == ["NA", "EU", "AP"]


def test_versions_do_not_merge_and_numbered_columns_have_a_header(tmp_path):
    sheet = read(tmp_path / "runs.csv", "python,y\n" + "3.1,1\n3.10,2\n3.2,3\n" * 3)
    assert set(sheet.column("python", is_input=True)) == {"3.1", "3.10", "3.2"}
    sheet = read(tmp_path / "runs.csv", FRAME.set_axis([5, 10, 20], axis=1).to_csv())
    assert (sheet.names, sheet.n_rows) == (["5", "10", "20"], 30)


def test_merged_cells_hold_the_value_that_they_show(tmp_path):
    book = openpyxl.Workbook()
    for row in [["A study"], ["a", "b", "y"], [1, 10, 0.5], [None, 20, 0.7], [2, None, 0.9]]:
        book.active.append(row)
    for cells in ("A1:C1", "A3:A4", "B4:B5"):
        book.active.merge_cells(cells)
    book.save(path := tmp_path / "runs.xlsx")
    assert_array_equal([read(path).column(name) for name in "ab"], [[1, 1, 2], [10, 20, 20]])


def test_parquet_with_binary_strings_and_reordered_rows(tmp_path):
    frame = pd.DataFrame({"soil": [b"clay", "São".encode(), None]}, index=[2, 0, 7])
    frame.to_parquet(path := tmp_path / "runs.parquet")
    assert read(path).column("soil").tolist() == ["clay", "São", None]
    assert read(path).keys("") == [2, 0, 7]


def test_parquet_with_single_precision_lists_and_an_index(tmp_path):
    columns = {"y": np.float32([1, -999.9]), "one": [[1.5], [2.5]], "many": [[1, 2], [3]]}
    pd.DataFrame(columns).rename_axis("run_id").to_parquet(path := tmp_path / "runs.parquet")
    sheet = read(path, na=["-999.9"])
    assert_array_equal([sheet.column(n) for n in ("run_id", "one")], [[0, 1], [1.5, 2.5]])
    assert_array_equal(sheet.column("y"), [1, np.nan])
    with pytest.raises(ValueError, match="'many' holds a list"):
        sheet.column("many")


def test_formulas_with_no_stored_value(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "y"], [1, "=A2*2"], [2, "=A3*2"], [3, 6]]:
        book.active.append(row)
    book.save(path := tmp_path / "runs.xlsx")
    with pytest.raises(ValueError, match=r"line 2 .* 'y' holds a formula with no stored value"):
        read(path).column("y")


def test_a_hash_in_a_parameter_file_and_its_total(tmp_path):
    text = "a,0,1,Zone #2 # first\nb,5,7,Zone #2,norm\nPump #1,0,2,NA,unif # last\n"
    (path := tmp_path / "params.txt").write_text(text)
    found = from_salib(path)
    assert found["feature_groups"] == {"Zone #2": ["a", "b"], "Pump #1": ["Pump #1"]}
    assert_allclose(found["distributions"]["b"].std(), 7)
    path.write_text("a,0,1\nb,5,7\nTotal,5,8\n")
    with pytest.raises(ValueError, match="sums of the lines above"):
        from_salib(path)


ODD_CELLS = [
    *("", "NA", "n/a", "None", "-", "nan", "-inf", "1e400", "+1", " 2.5", "2.5 ", "1_0", "0x10"),
    *("1,5", '"1,5"', '"2.5"', "1.000", "12%", "1D3", "(2)", "1 kN", "Total", "max", "# x", "é"),
    *('"a"b', '"a""b"', '"a\nb"', '"', ' "a"', "\ufeffa", "2024-01-02", "TRUE", "007"),
]
ODD_LINES = ["", ",,", "# a remark", "a,soil,y", "y,a,soil", "---", "1.5,clay", "Exported today,,"]


def outcome(path):
    try:
        sheet = read(path, expected=["y"], na=["7"])
    except ValueError as error:
        return str(error)
    found = []
    for name in sheet.names:
        for categorical in (False, True):
            try:
                found.append(repr(sheet.column(name, categorical=categorical).tolist()))
            except ValueError:
                found.append("refused")
    return sheet.names, sheet.lines.tolist(), found, sheet.notes


@pytest.mark.parametrize(
    "late",
    [
        *(f"{odd},clay,2.5" for odd in ODD_CELLS),
        *(pytest.param(f"1.5,{odd},2.5", marks=pytest.mark.slow) for odd in ODD_CELLS),
        *ODD_LINES,
    ],
)
def test_a_line_reads_the_same_in_the_first_block_and_in_a_later_one(late, tmp_path, monkeypatch):
    runs = lines("{},clay,{}")
    (path := tmp_path / "runs.csv").write_bytes(f"a,soil,y\n{runs * 2}{late}\n{runs}".encode())
    in_one_block = outcome(path)
    monkeypatch.setattr("sensest.files._formats.HEAD_ROWS", 20)
    monkeypatch.setattr("sensest.files._formats._BLOCK_CHARACTERS", 300)
    assert outcome(path) == in_one_block
