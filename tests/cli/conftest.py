import pandas as pd
import pytest

from sensest.cli import main


@pytest.fixture
def analyze(capsys, tmp_path, monkeypatch):
    """Run `sensest analyze` in an empty folder, for its table of results and what it prints."""
    monkeypatch.chdir(tmp_path)

    def run(flags, *more, status=0):
        measure = [] if "--me" in flags or "--cost" in flags else ["--measure", "correlation_ratio"]
        words = [*flags.split(), *more, *measure, "--quiet", "--n-resamples=5", "--output=out.csv"]
        assert main(["analyze", *words]) == status
        printed = " ".join(" ".join(capsys.readouterr()).split())
        return printed if status else (pd.read_csv("out.csv"), printed)

    return run
