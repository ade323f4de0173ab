"""The value of information from files of costs and effects."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

DRAWS = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 2)), columns=["price", "efficacy"])
COSTS = pd.DataFrame({"old": 5000.0, "new": 5000 + 2000 * DRAWS["price"]})
EFFECTS = pd.DataFrame({"old": 1.0, "new": 1 + 0.05 * DRAWS["efficacy"]})
STUDY = "draws.csv --cost costs.csv --effect effects.csv --willingness-to-pay 20000"


def write(draws=DRAWS, costs=COSTS, effects=EFFECTS):
    for name, table in {"draws": draws, "costs": costs, "effects": effects}.items():
        table.to_csv(f"{name}.csv", index_label="sim")


def test_each_input_is_worth_its_share_of_a_normal_gain(analyze):
    shuffled = EFFECTS[["new", "old"]].rename(columns=str.upper).sample(frac=1, random_state=0)
    write(effects=shuffled)
    table, _ = analyze(f"{STUDY} --willingness-to-pay 8e4 --report page.html")
    assert list(table["output"]) == ["net benefit at 20000"] * 2 + ["net benefit at 80000"] * 2
    assert list(table["feature"]) == ["price", "efficacy"] * 2
    truth = np.array([2000, 1000, 2000, 4000]) / np.sqrt(2 * np.pi)
    assert_allclose(table["importance"], truth, rtol=0.15)
    assert ((table["low"] < table["importance"]) & (table["importance"] < table["high"])).all()
    assert "net benefit at 80000" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_differences_failed_runs_and_groups(analyze):
    write(DRAWS[10:], COSTS[10:], EFFECTS[10:])
    expected = analyze(STUDY)[0]["importance"]
    effects = EFFECTS.assign(new=EFFECTS["new"].mask(EFFECTS.index.isin(range(5, 10)), -9999))
    write(costs=COSTS[5:], effects=effects)
    assert_allclose(analyze(STUDY)[0]["importance"], expected)
    extra = [(t["new"] - t["old"])[10:].rename(n) for n, t in (("dc", COSTS), ("de", EFFECTS))]
    write(DRAWS[10:], *extra)
    assert_allclose(analyze(STUDY)[0]["importance"], expected)
    normal = "".join(f'[inputs.{name}]\ndistribution = "norm"\n' for name in DRAWS)
    Path("inputs.toml").write_text(f'{normal}[groups]\nboth = ["price", "efficacy"]\n')
    both = np.hypot(2000, 1000) / np.sqrt(2 * np.pi)
    assert_allclose(analyze(f"{STUDY} --inputs inputs.toml")[0]["importance"], both, rtol=0.1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("draws.csv --cost costs.csv --effect effects.csv", "Give all three"),
        ("draws.csv --target price --willingness-to-pay 1", "Give all three"),
        (f"{STUDY} --above 0", "--above does not go"),
        (f"{STUDY} --results costs.csv", "--results does not go"),
        (f"{STUDY} --willingness-to-pay -1", "cannot be negative"),
        (STUDY.replace("effects", "others"), "the same name in both files"),
        (STUDY.replace("effects.csv", "out.csv"), "would overwrite"),
    ],
)
def test_what_does_not_fit_is_refused(flags, message, analyze):
    write()
    EFFECTS.rename(columns={"new": "other"}).to_csv("others.csv", index=False)
    assert message in analyze(flags, status=2)
