"""Whatever pandas writes reads back the same, or is refused. No ordinary saving is refused."""

import numpy as np
import pandas as pd
import pytest

from sensest.files import ReadOptions, read_sheet

NAMES = [
    *("a", "b", "Y", "x 1", "load (kN)", "total", "mean", "min", "None", "NA", "nan", "1", "2020"),
    *("0.5", "n_iter", "a;b", "a,b", 'the "c"', "# of cells", "#n", "% wet", "débit", "=x", "T[1]"),
    *("note:", "a  b", "two\nlines", "sep=;", "-", "50%", "温度"),
]
LEVELS = [
    ["clay", "sand", "silt"],
    ["Li", "Na", "K"],
    ["NA", "EU", "APAC"],
    ["null", "alt"],
    ["nan", "N/A", "None", "some"],
    ["mean", "median", "min", "max", "none"],
    ["Total", "sum", "count", "part"],
    ["Y", "N", "y"],
    ["a", "b", "y"],
    ["p;q", "r;s"],
    ["p,q", "r|s", "t\tu", "v w"],
    ["[100 300]", "[200 100]"],
    ["(64, 32)", "(100,)", "(8, 8, 8)"],
    ["auto", "sqrt", "0.5"],
    ["1a", "1b", "2a"],
    ["# 1", "# 2", "% x"],
    ["-", "+", "--"],
    ["?", "yes", "no"],
    ['5" pipe', 'say "hi", ok', "two\nlines"],
    ["a b", "a  b", "A b"],
    ["Größe", "Ærø", "São"],
    ["<5", "5-10", ">10"],
]


def random_column(rng, n_rows, levels=LEVELS):
    kind = rng.integers(7)
    if kind < 3:
        values = rng.choice(np.array(levels[rng.integers(len(levels))], dtype=object), n_rows)
        values = np.sort(values) if kind == 0 else values
    elif kind == 3:
        values = rng.integers(0, rng.choice([2, 5, 5000]), n_rows)
    elif kind == 4:
        values = rng.choice([-1.5, 0.0, 1.5], n_rows)
    else:
        values = rng.normal(size=n_rows) * 10.0 ** rng.integers(-4, 7)
        values = values if kind == 5 else values.round(rng.integers(1, 5))
    return pd.Series(values).mask(rng.random(n_rows) < rng.choice([0, 0, 0.15]))


def random_frame(rng, names=NAMES, levels=LEVELS):
    n_rows = rng.choice([8, 25, 60])
    chosen = rng.choice(names, rng.integers(1, 6), replace=False).tolist()
    frame = pd.DataFrame({name: random_column(rng, n_rows, levels) for name in chosen})
    frame.insert(rng.integers(len(chosen) + 1), "y", rng.normal(size=n_rows).round(6))
    return frame


def assert_reads_back(path, frame, **options):
    sheet = read_sheet(path, ReadOptions(expected=["y"], **options))
    assert sheet.names == list(frame)
    for name, written in frame.items():
        read = pd.Series(sheet.column(name, is_input=name != "y"))
        assert read.isna().tolist() == written.isna().tolist(), name
        if pd.api.types.is_numeric_dtype(written):
            np.testing.assert_allclose(read, written, rtol=1e-14, err_msg=name)
        elif written.nunique() > 1:
            assert read.dropna().tolist() == written.dropna().tolist(), name


def share_refused(seeds, check):
    refused = []
    for seed in seeds:
        try:
            check(np.random.default_rng(seed))
        except ValueError as error:
            refused.append(f"Seed {seed}: {error}")
        except AssertionError as error:
            raise AssertionError(f"Seed {seed} is misread") from error
    print(*refused, sep="\n")
    return len(refused) / len(seeds)


@pytest.fixture(params=[1, pytest.param(10, marks=pytest.mark.slow)])
def scale(request):
    return request.param


@pytest.mark.parametrize(("suffix", "n_frames"), [("csv", 30), ("xlsx", 6), ("parquet", 10)])
def test_what_pandas_writes_reads_back_or_is_refused(suffix, n_frames, scale, tmp_path):
    def check(rng):
        frame, path = random_frame(rng), tmp_path / f"runs.{suffix}"
        if suffix == "xlsx":  # pandas would store this name as a formula.
            frame = frame.rename(columns={"=x": "x"})
        write = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix]
        write(path, index=bool(rng.integers(2)))
        assert_reads_back(path, frame)

    assert share_refused(range(scale * n_frames), check) < 0.05


def test_a_file_as_people_save_it_is_neither_misread_nor_refused(scale, tmp_path):
    names = ["a", "b", "load (kN)", "débit", "x 1", "n_iter", "Größe"]
    levels = [["clay", "sand"], ["Li", "Na", "K"], ["Größe", "São Paulo"], ["p;q", "r, s"]]

    def check(rng):
        frame, path = random_frame(rng, names, levels), tmp_path / "runs.csv"
        delimiter, end = rng.choice(list(",;\t|")), rng.choice(["\n", "\r\n"])
        decimal = "." if delimiter == "," else rng.choice([".", ","])
        lines = frame.to_csv(sep=delimiter, decimal=decimal, index=False).splitlines()
        if rng.integers(2):
            lines[0] = lines[0].replace("y", "Y")
        padding = str(delimiter) * (frame.shape[1] - 1) * int(rng.integers(2))
        for _ in range(rng.integers(3)):
            lines.insert(rng.integers(len(lines) + 1), padding)
        titles = ["Study 12", "Exported 2024-03-01", "Runs of the model", ""]
        lines[:0] = [title + padding for title in titles[: rng.integers(5)]]
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
        path.write_bytes((end.join(lines) + rng.choice([end, ""])).encode(encoding))
        assert_reads_back(path, frame)

    assert share_refused(range(scale * 30), check) == 0
