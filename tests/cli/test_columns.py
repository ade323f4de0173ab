"""Which columns are inputs: other tools' conventions, counters, and names in another case."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.datasets import make_classification
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV
from sklearn.tree import DecisionTreeClassifier

from sensest.cli import main
from tests.cli.test_tables import RUNS, X, assert_scores, slow

A, B, C, y = (RUNS[name].to_numpy() for name in "abcy")
ROWS = np.arange(1, 81)
SHUFFLED = np.random.default_rng(1).permutation(ROWS)
LATIN = pd.DataFrame(stats.qmc.LatinHypercube(3, rng=0).random(80), columns=list("abc"))
NOISE = np.random.default_rng(2).normal(size=80)


@pytest.fixture
def ranked(analyze):
    def run(columns, flags="--target y"):
        pd.DataFrame(columns).to_csv("runs.csv", index=False)
        return analyze(f"runs.csv {flags}")[0]

    return run


@pytest.fixture
def inputs(ranked):
    return lambda *arguments: list(dict.fromkeys(ranked(*arguments)["feature"]))


@pytest.mark.parametrize("search", [GridSearchCV, slow(HalvingGridSearchCV)])
def test_only_the_parameters_of_a_search_are_inputs(search, inputs):
    common = {"max_depth": [None, 1], "class_weight": [None], "ccp_alpha": [0, 0.01, 0.3]}
    grid = [common | {"max_features": ["sqrt", 1, 3]}, common | {"min_samples_leaf": [2, 9]}]
    options, target = {"random_state": 0}, "mean_test_score"
    if search is GridSearchCV:
        options, target = {"scoring": ["accuracy", "f1"], "refit": False}, "mean_test_f1"
    fitted = search(DecisionTreeClassifier(random_state=0), grid, cv=2, **options)
    fitted.fit(*make_classification(200, random_state=0))
    # From scikit-learn 1.10 on, cv_results_ has only the last round of a halving search.
    log = getattr(fitted, "all_cv_results_", fitted.cv_results_)
    names = ["ccp_alpha", "max_depth", "max_features", "min_samples_leaf"]
    assert sorted(inputs(log, f"--target {target}")) == [f"param_{name}" for name in names]
    flags = f"--target {target} --include param_ccp_alpha --include mean_fit_time"
    assert inputs(log, flags) == ["mean_fit_time", "param_ccp_alpha"]


def test_none_and_tuples_are_values_of_a_parameter(ranked):
    depth, sizes = np.where(A < 0.3, None, 5), np.where(B < 0.5, "(100,)", "(100, 50)")
    score = 2.5 * (A < 0.3) + (B < 0.5)
    log = {"param_depth": depth, "param_sizes": sizes, "mean_test_score": score}
    table = ranked(log | {"rank_test_score": score.argsort().argsort()}, "--target mean_test_score")
    assert_scores(table, pd.DataFrame({"param_depth": A < 0.3, "param_sizes": sizes}), score)


@pytest.mark.parametrize(
    "values", [["value"], slow(["values_0", "values_1"]), slow(["value_loss"])]
)
def test_only_completed_trials_count(values, ranked):
    state = np.array(["PRUNED", "FAIL", "RUNNING", "edited", *["COMPLETE"] * 6] * 8)
    value = np.select([state == "COMPLETE", state == "PRUNED"], [y, y + 2], np.nan)
    log = {"number": ROWS - 1} | dict.fromkeys(values, value)
    log |= {"datetime_start": "2024-01-02 10:00:00.5", "duration": "0 days 00:00:01.5"}
    log |= {"params_a": A, "params_b": B, "user_attrs_gain": 2 * y, "state": state}
    parameters, is_done = pd.DataFrame(log)[["params_a", "params_b"]], state == "COMPLETE"
    assert_scores(ranked(log, f"--target {values[0]}"), parameters[is_done], y[is_done])
    assert_scores(ranked(log, f"--target {values[0]} --ignore failure_code"), parameters, value)


@pytest.mark.parametrize("case", [slow(str), str.upper])
@pytest.mark.parametrize(
    ("header", "target", "expected"),
    [
        ("like1,like2,parx,pary,simulation_0,simulation_1,chain", "like1", "parx,pary"),
        ("like1,parx,pary,simulation1_1,added,chain", "simulation1_1", "parx,pary,added"),
        ("[run number],a,b,[step],count sheep,y,grass", "y", "a,b"),
        ("%eval_id,a,b,response_fn_1,response_fn_2,response_fn_3", "response_fn_2", "a,b"),
        ("%eval_id,a,b,obj_fn,nln_ineq_con_1", "nln_ineq_con_1", "a,b"),
        ("%eval_id,a,b,y,mass", "y", "a,b"),
        ("param_a,parent,value,duration,iter,chain,y", "y", None),
        ("params_a,value,state,number,duration,y", "y", None),
        ("param_a,mean_test_load,b,y", "y", None),
        ("a,step,like1,parts,y", "y", None),
    ],
)
def test_a_header_tells_the_inputs(header, target, expected, case, inputs):
    names = case(header).split(",")
    values = stats.qmc.LatinHypercube(len(names), rng=0).random(80).T
    columns = {n: ROWS if n[0] in "%[" else x for n, x in zip(names, values, strict=True)}
    expected = case(expected).split(",") if expected else names[:-1]
    assert inputs(columns, f"--target {case(target)}") == expected


def test_with_a_row_for_each_step_the_step_is_an_input(analyze):
    run, step = np.divmod(np.arange(80), 4)
    sheep = y[run] + step
    columns = {"[run number]": run, "a": A[run], "[step]": step, "wolves": -sheep, "y": sheep}
    pd.DataFrame(columns).to_csv("runs.csv", index=False)
    table, printed = analyze("runs.csv --target y")
    assert list(table["feature"]) == ["a", "[step]"]
    assert "in 20 groups" in printed


def write_dakota(variables, **responses):
    table = pd.DataFrame({"%eval_id": ROWS, "interface": "NO_ID", **variables, **responses})
    table.to_csv("runs.dat", sep=" ", index=False)


@pytest.mark.parametrize(
    "mass", ["a + c", "exp(4 * a * b)", "sin(900 * a * b) ** 5", "a + b / 50", "abs(a - 0.5)"]
)
def test_a_named_response_of_dakota_is_never_an_input(mass, analyze):
    write_dakota(LATIN, mass=LATIN.eval(mass), y=y)
    assert "--exclude 'mass'" in analyze("runs.dat --target y", status=2)


def test_a_flag_or_a_design_tells_dakotas_variables(analyze):
    write_dakota(LATIN, mass=NOISE, y=y)
    assert_scores(analyze("runs.dat --target y --exclude mass")[0], LATIN)
    assert set(analyze("runs.dat --target y --target mass")[0]["feature"]) == set("abc")
    grid = X.assign(a=(ROWS - 1) // 16, b=(ROWS - 1) // 4 % 4, c=(ROWS - 1) % 4)
    for variables in (grid, LATIN.assign(c=stats.lognorm(0.5).ppf(LATIN["c"]))):
        write_dakota(variables, y=y, mass=NOISE)
        assert_scores(analyze("runs.dat --target y")[0], variables)
    write_dakota(X, y=y)
    assert_scores(analyze("runs.dat --target y")[0])
    odd = X.assign(c=(X["c"] - 0.5) ** 5)  # It cannot be told from a rough response.
    write_dakota(odd, y=y)
    flags = "--include a --include b --include c"
    assert flags in analyze("runs.dat --target y", status=2)
    assert_scores(analyze(f"runs.dat --target y {flags}")[0], odd)


@pytest.mark.parametrize("n_failed", [1, 50])
def test_the_failed_runs_of_a_pest_sweep(n_failed, analyze):
    failed = n_failed >= SHUFFLED
    X.set_axis(ROWS).to_csv("sweep_in.csv")
    sweep = {"run_id": ROWS - 1, "input_run_id": ROWS, "failed_flag": failed.astype(int)}
    sweep |= {"phi": np.where(failed, np.nan, y**2), "head": np.where(failed, -1e100, y)}
    pd.DataFrame(sweep).to_csv("sweep_out.csv", index=False)
    table, _ = analyze("sweep_in.csv --results sweep_out.csv")
    assert set(table["output"]) == {"phi", "head"}
    assert_scores(table[table["output"] == "head"], X[~failed], y[~failed])
    assert "--results" in analyze("sweep_out.csv --target head", status=2)


@pytest.mark.parametrize("values", [ROWS, SHUFFLED], ids=["in order", "shuffled"])
@pytest.mark.parametrize("name", ["iter", *map(slow, ["sample", "draw", "case", "scenario"])])
def test_the_outputs_tell_a_swept_input_from_a_counter(name, values, inputs):
    for effect in (0.002, 0.05):
        assert inputs({name: values, **X, "y": y + effect * values}) == [name, *"abc"]
    assert inputs({name: values, **X, "y": y + NOISE / 3}) == list("abc")


@pytest.mark.parametrize(
    ("name", "values"),
    [("n_samples", SHUFFLED), ("num_runs", SHUFFLED), ("n_iter", SHUFFLED), ("sample", 5 * ROWS)],
)
def test_an_amount_stays_though_it_has_no_effect(name, values, inputs):
    assert inputs({name: values, **RUNS}) == [name, *"abc"]


@pytest.mark.parametrize("name", [slow("RUN_ID"), slow("Trial"), "case"])
def test_ids_with_gaps_in_sorted_tables_and_in_grids_are_no_inputs(name, inputs):
    noisy = RUNS.assign(y=y + NOISE / 3)
    by_y = noisy.sort_values("y")
    grid = X.assign(a=(ROWS - 1) // 16, b=(ROWS - 1) // 4 % 4, c=(ROWS - 1) % 4)
    for table in (
        noisy.assign(**{name: ROWS + ROWS // 3}).sort_values("y"),
        by_y.assign(**{name: ROWS}),
        grid.assign(**{name: ROWS}, y=grid["a"] + np.sin(grid["b"] * grid["c"] * grid["a"])),
    ):
        assert inputs(table) == list("abc")


def test_a_swept_input_stays_beside_a_factor_that_follows_it(inputs):
    columns = {"iter": ROWS, "phase": np.where(ROWS > 40, "late", "early"), "a": A}
    assert inputs(columns | {"y": A + ROWS / 10}) == ["iter", "phase", "a"]
    assert inputs(columns | {"y": A + (ROWS > 40) + NOISE / 9}) == ["phase", "a"]


def test_years_are_no_counter(inputs):
    assert inputs({"year": 1940 + ROWS, **RUNS}) == ["year", *"abc"]


def test_a_swept_input_on_which_two_files_are_joined_stays(analyze):
    X.assign(iter=ROWS).to_csv("x.csv", index=False)
    pd.DataFrame({"iter": ROWS, "y": y + ROWS})[::-1].to_csv("y.csv", index=False)
    assert_scores(analyze("x.csv --results y.csv")[0], X.assign(iter=ROWS), y + ROWS)


def test_copies_of_the_inputs_in_another_case_are_no_outputs(analyze):
    X.to_csv("x.csv", index_label="run_id")
    RUNS.assign(c=y).drop(columns="y").rename(columns=str.upper).to_csv(
        "y.csv", index_label="RUN_ID"
    )
    table, _ = analyze("x.csv --results y.csv")
    assert set(table["output"]) == {"C"}
    assert_scores(table)
    RUNS[::-1].rename(columns=str.upper).to_csv("y.csv", index=False)
    assert "another 'a'" in analyze("x.csv --results y.csv", status=2)


def test_a_design_with_results_in_upper_case_and_a_failed_run(analyze):
    normal = "".join(f'[inputs.{name}]\ndistribution = "norm"\n' for name in "ab")
    Path("inputs.toml").write_text(normal)
    assert main(["design", "inputs.toml", "--n-base", "128", "--output", "x.csv"]) == 0
    runs = pd.read_csv("x.csv")
    runs = runs.assign(input_run_id=runs["run_id"], failed_flag=(runs.index == 5).astype(int))
    runs["y"] = np.where(runs["failed_flag"], 50, 3 * runs["a"] + runs["b"])
    runs[::-1].rename(columns=str.upper).to_csv("y.csv", index=False)
    table, _ = analyze("x.csv --inputs inputs.toml --results y.csv --method sobol")
    assert list(table["importance"]) == pytest.approx([0.9, 0.1], abs=0.02)


@pytest.mark.parametrize("suffix", ["csv", slow("xlsx"), slow("parquet")])
def test_dates_are_inputs(analyze, suffix):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(SHUFFLED, "D")
    frame = pd.DataFrame({"day": days, "a": A, "y": SHUFFLED / 10 + NOISE})
    write = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix]
    write(f"runs.{suffix}", index=False)
    frame.assign(day=SHUFFLED / 7).to_csv("numbers.csv", index=False)
    found, wanted = (analyze(f"{name} --target y")[0] for name in (f"runs.{suffix}", "numbers.csv"))
    pd.testing.assert_series_equal(found["importance"], wanted["importance"])
