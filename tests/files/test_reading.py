"""Files as people save them."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sensest.files import ReadOptions, read_sheet

FRAME = pd.DataFrame(
    {
        "débit": [1234.5, -0.25, 3.0, 1.125, 1e-5, 7.75],
        "soil": ["clay", "sand", "None", "clay", "silt", "sand"],
        "count": [1.0, 20, 3, 4, 5, 6],
        "dose": [0.5, np.nan, 2.5, 3.5, 4.5, 1000.0],
    }
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def saved(**options):
    return FRAME.to_csv(**{"index": False, "lineterminator": "\n"} | options)


TEXTS = {
    "clean": CLEAN,
    "semicolons and decimal commas": saved(sep=";", decimal=","),
    "thousands": saved(sep=";", decimal=",").replace("1234", "1.234").replace("1000", "1 000"),
    "quoted decimal commas": saved(decimal=","),
    "declared delimiter": "sep=|\n" + saved(sep="|"),
    "tabs": saved(sep="\t", decimal=","),
    "whitespace": FRAME.to_string(index=False),
    "whitespace and decimal commas": saved(sep=" ", decimal=",", na_rep="NA"),
    "numpy's header": "# " + saved(sep=" ", na_rep="nan"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "titles": "Study 12, final\nExported 2024-03-01\n\n" + CLEAN,
    "padded titles": "Study 12;;;\nAuthor;Team A;;\n;;;\n" + saved(sep=";"),
    "title of as many words": "Runs of the study\n" + "-" * 20 + "\n" + saved(sep="\t"),
    "units": CLEAN.replace("\n", "\nm3/s,,-,mSv\n", 1),
    "two header rows": "Input,Input,Input,Output\n" + CLEAN,
    "comments": "# a, b, c, d\n" + CLEAN + "# end\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "NA": saved(na_rep="NA"),
    "#N/A": saved(na_rep="#N/A"),
    "#DIV/0!": saved(na_rep="#DIV/0!"),
    "Fortran": re.sub(r"(?<=\d)E", "D", saved(float_format="%.6E")),
    "unnamed index": saved(index=True),
    "index of an earlier export": "Unnamed: 0" + saved(index=True),
    "R's row names": saved(index=True)[1:],
    "joined files": CLEAN.replace("\n1.125", "\n" + CLEAN.splitlines()[0] + "\n1.125"),
}


def read(path, **options):
    sheet = read_sheet(path, ReadOptions(**options))
    return {name: sheet.column(name) for name in sheet.names}


def assert_is_the_frame(columns):
    assert list(columns) == list(FRAME)
    assert list(columns.pop("soil")) == list(FRAME["soil"])
    for name, values in columns.items():
        assert_allclose(values, FRAME[name])


@pytest.mark.parametrize("form", TEXTS)
def test_text(form, tmp_path):
    (path := tmp_path / "runs.txt").write_bytes(TEXTS[form].encode())
    assert_is_the_frame(read(path))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding, tmp_path):
    (path := tmp_path / "runs.csv").write_bytes(CLEAN.encode(encoding))
    assert_is_the_frame(read(path))


def test_workbooks(tmp_path):
    FRAME.to_excel(path := tmp_path / "runs.xlsx", startrow=2, startcol=1, na_rep="#N/A")
    assert_is_the_frame(read(path))
    with pd.ExcelWriter(path) as book:
        FRAME.iloc[:2].to_excel(book, sheet_name="draft")
        FRAME.to_excel(book, sheet_name="final")
    with pytest.raises(ValueError, match=r"'draft', 'final'.*--sheet"):
        read(path)
    assert_is_the_frame(read(path, sheet="final"))


def test_parquet(tmp_path):
    FRAME.astype({"soil": "category"}).set_axis(list("uvwxyz")).to_parquet(
        path := tmp_path / "runs.parquet"
    )
    assert_is_the_frame(read(path))


def test_numbers_as_names(tmp_path):
    (path := tmp_path / "runs.csv").write_text("run_id,0.5,1.0\n0,2,3\n1,4,5\n")
    assert list(read(path)) == ["run_id", "0.5", "1.0"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2.5", "crashed"), r"'dose'.*'crashed' on line 4.*--na 'crashed'"),
        ("a,b\n1,oops\n2,0.5\n", r"'oops' on line 2"),
        ("a;b\n1,234;1\n2,500;2\n", r"'1,234' on line 2.*--decimal"),
        ("a;b\n1,5;1\n2.5;2\n", r"line 2.*--decimal"),
        ("a;b\n1.311;83\n541;35\n", r"'1.311' on line 2.*--decimal"),
        ("a,b\n1,failed\n2,failed\n3,4\n", r"--na 'failed'"),
        ("day,b\n2024-01-05,1\n2024-01-06,2\n", r"date.*--exclude 'day'"),
        (CLEAN[:-12], "Line 7 .* has 2 cell"),
        (CLEAN.replace("silt", '"silt'), "line 6 has a broken quotation"),
        (CLEAN.replace("count", "dose"), "two columns named 'dose'"),
        (CLEAN.replace("count", ""), "Column 3 .* no name"),
        (CLEAN.partition("\n")[2], "no header"),
        ("", "no runs"),
        ("\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0", "not text"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(text, message, tmp_path):
    (path := tmp_path / "runs.csv").write_bytes(text.encode())
    with pytest.raises(ValueError, match=message):
        read(path)


def test_options_settle_an_ambiguity(tmp_path):
    (path := tmp_path / "runs.csv").write_text("a;b\n1,234;-999\n2,500;2\n")
    assert_allclose(
        list(read(path, decimal=",", na=["-999"]).values()), [[1.234, 2.5], [np.nan, 2]]
    )
    assert_allclose(read(path, decimal=".")["a"], [1234, 2500])


def test_a_missing_marker_is_compared_as_a_number(tmp_path):
    frame = pd.DataFrame({"a": [1.5, -9999.0, 2.5], "b": [1, 2, -9999]})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    frame.to_parquet(tmp_path / "runs.parquet")
    for path in tmp_path.iterdir():
        assert_allclose(
            list(read(path, na=["-9999"]).values()), [[1.5, np.nan, 2.5], [1, 2, np.nan]]
        )


def test_labels_that_look_like_something_else(tmp_path):
    text = "Model,v2,seed\nunit,region,y\n# 1,NA,1\n# 2,EU,2\nspare,EU,3\n"
    (path := tmp_path / "runs.csv").write_text(text)
    sheet = read_sheet(path, ReadOptions(expected=["y"]))
    assert list(sheet.column("unit")) == ["# 1", "# 2", "spare"]
    assert list(sheet.column("region", categorical=True)) == ["NA", "EU", "EU"]
    assert list(sheet.column("region", is_input=True)) == ["NA", "EU", "EU"]
    assert "--na 'NA'" in sheet.notes[0]
    with pytest.raises(ValueError, match=r"line 3.*--na 'NA' or --categorical 'region'"):
        sheet.column("region")
    assert read_sheet(path, ReadOptions(expected=["y"], na=["NA"])).column("region")[0] is None
