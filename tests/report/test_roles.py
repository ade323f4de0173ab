"""A report gives one ranking, and each input one role."""

import re

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import sensest as s

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (400, 4)), columns=list("abcd"))
NOISE = RNG.normal(size=400)


def analyze(X, y, **options):
    measures = ["kuiper", "correlation_ratio", "total_effect", "shapley"]
    return s.analyze(X, y, measures, n_resamples=10, **options)


def said(report):
    return " ".join(str(report).split())


def check_agrees_with_itself(report):
    rows, text = pd.DataFrame(report.summary()), said(report)
    for output, roles in report.roles.items():
        drivers, stand_ins = report.drivers[output], report.stand_ins[output]
        assert drivers == [name for name, role in roles.items() if role == "driver"]
        assert set(drivers).isdisjoint([*report.fixable[output], *stand_ins])
        assert set(stand_ins.values()) <= set(drivers)
        assert all(roles[name] in ("fixable", "stand-in") for name in report.fixable[output])
        own = rows[rows["output"] == output].set_index("feature")
        shapley, totals = (own[own["measure"] == name] for name in ("shapley", "total_effect"))
        assert set(totals.index[totals["low"] > 0.01]) <= set(drivers)
        if "Shapley shares, which" in text:
            shares = shapley["importance"][list(roles)]
            assert shares[shares >= 0.01].is_monotonic_decreasing
    assert not ("have not settled" in text and "enough to settle" in text)


def random_table(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.choice([40, 150, 600]), rng.integers(3, 7)
    Z = rng.normal(size=(n, k))
    Z[:, 1] += rng.choice([0, 1, 10]) * Z[:, 0]
    table = pd.DataFrame(Z / Z.std(axis=0)).add_prefix("x")
    shapes = [np.positive, np.square, np.tanh, np.sign, np.zeros_like]
    y = sum(rng.exponential() ** 2 * rng.choice(shapes)(x) for _, x in table.items()) + table["x0"]
    y += rng.choice([0, 0.1, 1]) * np.exp(rng.choice([0, 1]) * table["x2"]) * rng.normal(size=n)
    if rng.random() < 0.3:
        table["kind"] = pd.qcut(table["x0"], 3, labels=list("pqr"))
    return table, (y > y.median() if rng.random() < 0.2 else y).rename("y")


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 12))]
)
def test_no_report_contradicts_itself(seed):
    check_agrees_with_itself(analyze(*random_table(seed), noisy=bool(seed % 2)))


def test_a_partner_stands_in_and_a_spread_is_not_fixable():
    table = X.assign(d=X["a"] + 0.3 * X["d"])
    report = analyze(table, {"y": 2 * X["a"] + np.exp(2 * X["b"]) * NOISE / 3}, noisy=True)
    assert report.drivers == {"y": ["a", "b"]}
    assert report.stand_ins == {"y": {"d": "a"}}
    assert "b" not in report.fixable["y"]
    assert "400 rows of 4 columns" in said(report)


def test_what_an_exact_surrogate_does_not_use_is_no_driver():
    report = analyze(X, {"y": X["a"] + X["b"] / 2}, alpha=0.999)
    assert report.roles["y"].keys() == set("abcd")
    assert list(report.roles["y"].values()) == ["driver", "driver", "fixable", "fixable"]
    page = report.to_html()
    assert page.index("<svg") < page.index("Drivers of y")


def test_a_sigmoid_is_no_interaction_and_a_product_of_signs_is():
    report = analyze(X, {"p": expit(4 * (X["a"] + X["b"])), "q": X["a"] * X["c"] + X["a"]})
    sigmoid, product = said(report).split("Drivers of q")
    assert "another scale" in sigmoid
    assert "interact most" not in sigmoid
    share = re.search(r"interact most.*?'a' and 'c' \(([\d.]+)%", product)[1]
    assert float(share) == pytest.approx(25, abs=4)
    assert report.fixable_for_all == ["d"]


def test_lists_are_whole():
    table = pd.DataFrame(RNG.random((100, 20))).add_prefix("x")
    text = said(s.inspect_model(lambda rows: np.asarray(rows)[:, 0], table))
    assert all(f"'x{j}'" in text for j in range(1, 20))


def test_a_curve_does_not_bridge_a_range_with_no_rows():
    x = X["a"] + 3 * np.sign(X["a"])
    page = s.analyze({"x": x}, {"y": x + NOISE}, "kuiper", n_resamples=5).to_html()
    assert re.search(r"<svg[^>]*The mean of y.*?</svg>", page)[0].count('class="band"') == 2


def test_a_category_of_two_rows_is_not_named_the_highest():
    kind = np.where(X.index < 2, "rare", np.where(X["a"] > 0, "high", "low"))
    y = X["a"] + 2 * (kind == "rare")
    text = said(s.analyze({"kind": kind}, {"y": y}, "kuiper", n_resamples=5))
    assert "highest where 'kind' is 'high'" in text


def test_a_model_that_reads_two_copies_has_one_driver_and_its_stand_in():
    table = X[["a", "b"]].assign(copy=X["a"])
    report = s.inspect_model(LinearRegression().fit(table, 2 * X["a"] + X["b"]), table)
    check_agrees_with_itself(report)
    assert sorted(report.roles["y0"].values()) == ["driver", "driver", "stand-in"]


def test_classes_get_one_ranking_first():
    model = LogisticRegression().fit(X, pd.qcut(2 * X["a"] + X["b"], 4, labels=False))
    headlines = re.findall("Drivers of .*", str(s.inspect_model(model, X)))
    assert headlines[0].startswith("Drivers of the 4 classes together: a, b")
    assert len(headlines) == 5


def test_a_factorial_s_clear_effects_have_their_signs():
    levels = np.array(np.meshgrid(*[[-1.0, 1.0]] * 4)).reshape(4, -1)
    a, b, c, _ = levels
    y = 10 * a - 5 * b + 8 * a * c + np.random.default_rng(0).normal(size=16)
    text = " ".join(str(s.analyze(dict(zip("abcd", levels, strict=True)), y)).split())
    assert re.search(r"rises from \S+ to \S+ as 'a' goes from -1 to 1", text)
    assert re.search(r"falls from \S+ to \S+ as 'b' goes from -1 to 1", text)


def test_a_short_table_s_delta_and_curves_come_through_the_surrogate():
    problem = s.datasets.ishigami()
    X, y = problem.sample(100, random_state=0)
    report = s.analyze(X, y, distributions=problem.marginals)
    for label in ("delta", "kuiper"):
        found = report.results[label].importances_
        assert found == pytest.approx(problem.true_values[label], abs=0.03)
    low, high = re.search(r"'x1', between (\S+) and (\S+)\.", str(report)).groups()
    assert (float(low), float(high)) == pytest.approx((0, 7), abs=0.5)


def test_of_inputs_that_replace_each_other_the_highest_stays_a_driver():
    rng = np.random.default_rng(0)
    size = rng.random(400)
    X = {"size": size, **{f"guess {j}": size + 0.2 * j * rng.random(400) for j in (1, 2)}}
    report = s.analyze(X, size + 0.1 * rng.normal(size=400), n_resamples=20)
    assert report.drivers == {"y0": ["size"]}
    assert report.stand_ins == {"y0": {"guess 1": "size", "guess 2": "size"}}


def uniform_table(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((n, 3)), columns=list("abc"))


def test_ties_do_not_make_inputs_dependent():
    grid = np.array(np.meshgrid(*[[-1.0, 1.0]] * 6)).reshape(6, -1).T
    a, b, c = grid.T[:3]
    sobol = s.Sobol().fit(grid, 3 * a + 2 * b + a * c)
    assert sobol.total_order_[:3] == pytest.approx(np.array([10, 4, 1]) / 14, abs=1e-3)
    X = uniform_table(150).assign(first=1.0, second=0.25)
    assert not s.Sobol().fit(X, 2 * X["a"] + X["b"]).findings_


def test_a_category_whose_runs_all_fail_is_reported():
    X = uniform_table(200).assign(kind=list("xyzx") * 50)
    report = s.analyze(X, (X["a"] + X["b"]).where(X["kind"] != "z").to_numpy(), n_resamples=20)
    assert set(report.drivers["y0"]) == {"a", "b"}
    assert "linked_failures" in [finding.code for finding in report.findings]


def test_a_peak_is_never_placed_where_no_run_is():
    X = uniform_table(150, seed=1)
    X["a"] = np.where(X["a"] < 0.5, 0.4 * X["a"], 0.6 + 0.4 * X["a"])
    text = " ".join(str(s.analyze(X, X["b"] - 10 * (X["a"] - 0.5) ** 2)).split())
    assert not 0.21 < float(re.search(r"where 'a' is near (0\.\d+)", text)[1]) < 0.79


def test_a_constant_output_leaves_the_shares_of_many_others():
    X = uniform_table(100)
    Y = {f"t{i}": (14 - i) * X["a"] + i * X["b"] for i in range(15)} | {"flat": np.ones(100)}
    assert re.search(r"input +shapley +total_effect", str(s.analyze(X, Y, n_resamples=10)))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_shares_that_are_found_beside_the_measures_are_the_same(backend):
    X = uniform_table(2100)
    y = {"y": X["a"] + X["b"] ** 2, "flat": np.ones(2100)}
    alone = s.analyze(X, y, n_resamples=10)
    with joblib.parallel_config(backend=backend):
        together = s.analyze(X, y, n_resamples=10, n_jobs=2)
    assert str(together) == str(alone)
    assert together.to_csv() == alone.to_csv()
    assert together.findings == alone.findings
