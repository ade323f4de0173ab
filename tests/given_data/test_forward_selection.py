import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sensest import Bootstrap, ForwardSelection, SensitivityWarning
from sensest.given_data import _forward_selection
from tests.given_data.screening_cases import CASES, curve_and_pair, found_and_others
from tests.measures import STRICT_ALPHA, finding_codes, sweep


def normals(n, k, seed=0):
    values = np.random.default_rng(seed).normal(size=(n, k + 1))
    return values[:, 1:], values[:, 0]


def chosen(X, y, metadata=None, **options):
    return sorted(ForwardSelection(**options).fit(X, y, **metadata or {}).order_.tolist())


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks([ForwardSelection()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("case", CASES)
@sweep("n_classes", [None, 2, 4], quick=1)
def test_each_signal_is_found_once(case, n_classes):
    X, y, signals = case(np.random.default_rng(0), 1500, 200)
    if n_classes:
        y = pd.qcut(y, n_classes)
    found, others = found_and_others(chosen(X, y), signals)
    assert found == 5
    assert others <= 2


def test_importances_are_the_shares_that_each_step_added():
    X, y, _ = curve_and_pair(np.random.default_rng(0), 20_000, 8)
    selection = ForwardSelection(alpha=1e-3).fit(X, y)
    shares = np.array([1, 0.09, 0.98, 0.5, 0.5, 0, 0, 0]) / 4.07
    assert_allclose(selection.importances_, shares, atol=0.025)
    assert selection.interactions_ == [(3, 4)]
    assert_array_equal(selection.get_support(), shares > 0)
    summary = selection.summary()
    assert dict(zip(summary["feature"], summary["interacts_with"], strict=True))["x3"] == "x4"
    assert_array_equal(pickle.loads(pickle.dumps(selection)).transform(X), X[:, :5])


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@sweep("kind", ["normal", "long tail", "rare class", "weights", "groups"], quick=1)
def test_alpha_bounds_the_chance_of_keeping_noise(kind):
    kept = 0
    for seed in range(60):
        (X, y), metadata = normals(300, 30, seed), {}
        if kind == "weights":
            metadata = {"sample_weight": np.exp(X[:, 0] / 2 + y / 2)}
        if kind == "groups":
            X, y = (v + 2 * v[::10].repeat(10, axis=0) for v in (X, y))
            metadata = {"groups": np.arange(300) // 10}
        y = {"long tail": np.exp(2 * y), "rare class": y > 1.8}.get(kind, y)
        kept += bool(chosen(X, y, metadata))
    assert kept <= 7


def test_weights_undo_a_biased_sample():
    X, noise = normals(6000, 5)
    y = X[:, 0] + noise
    # Rows in which y and the second column agree are five times as likely to be here.
    chances = np.where(y * X[:, 1] > 0, 1, 0.2)
    seen = np.random.default_rng(1).random(6000) < chances
    assert 1 in chosen(X[seen], y[seen])
    assert chosen(X[seen], y[seen], {"sample_weight": 1 / chances[seen]}) == [0]


def test_categories_and_missing_values_count_and_ids_do_not():
    X, noise = normals(600, 10)
    frame = pd.DataFrame(X).add_prefix("x")
    frame["kind"] = np.random.default_rng(1).choice(list("abcde"), 600)
    frame["id"] = [f"row {i}" for i in range(600)]
    frame["x1"] = frame.x1.mask(X[:, 1] * 1000 % 1 < 0.3)
    y = frame.kind.isin(["b", "d"]) + frame.x1.isna() * 1.0 + noise
    assert list(ForwardSelection(alpha=STRICT_ALPHA).fit(frame, y).get_feature_names_out()) == [
        "x1",
        "kind",
    ]


@pytest.mark.parametrize("kind", ["categories", "category and number"])
def test_pairs_may_hold_categories(kind):
    X, noise = normals(1000, 20)
    rng, frame = np.random.default_rng(1), pd.DataFrame(X).add_prefix("x")
    first, second = rng.integers(4, size=(2, 1000))
    frame["first"], frame["second"] = (np.array(list("abcd"))[v] for v in (first, second))
    signs = np.array([0, 0, 1, -1])
    other, partner = (signs[second], 21) if kind == "categories" else (X[:, 3], 3)
    selection = ForwardSelection().fit(frame, 2 * signs[first] * other + noise)
    assert selection.interactions_ == [tuple(sorted([20, partner]))]


def test_a_column_that_matters_for_any_output_is_kept():
    X, noise = normals(500, 20)
    assert chosen(X, np.c_[X[:, 2] + noise, 100 * X[:, 5] ** 2]) == [2, 5]


def test_limits_on_the_number_of_columns():
    X, y, _ = curve_and_pair(np.random.default_rng(0), 1000, 20)
    assert chosen(X, y, max_features=2) == [0, 2]
    assert len(chosen(X, y, max_features=3)) == 3
    assert len(chosen(X, y, min_features=9)) == 9
    assert chosen(X, y, interactions=False, alpha=1e-4) == [0, 1, 2]
    with pytest.raises(ValueError, match="above max_features"):
        chosen(X, y, min_features=3, max_features=2)


def test_past_the_limit_only_pairs_with_a_chosen_column_are_tried(monkeypatch):
    monkeypatch.setattr(_forward_selection, "_MOST_PAIRED", 10)
    X, noise = normals(800, 20)
    with pytest.warns(SensitivityWarning) as caught:
        selection = ForwardSelection().fit(X, X[:, 0] * (1 + X[:, 1]) + X[:, 2] * X[:, 3] + noise)
    assert "search_limit" in finding_codes(caught)
    assert selection.interactions_ == [(0, 1)]


def test_pairs_are_found_across_blocks_and_workers():
    X, noise = normals(300, 700)
    y = X[:, 5] * X[:, 650] + X[:, 600] * X[:, 601] + 0.3 * noise
    one, two = (ForwardSelection(n_jobs=n_jobs).fit(X, y) for n_jobs in (1, 2))
    assert sorted(one.interactions_) == [(5, 650), (600, 601)]
    assert_array_equal(one.importances_, two.importances_)


def test_it_is_tuned_in_a_pipeline():
    X, y, _ = curve_and_pair(np.random.default_rng(0), 900, 20)
    pipeline = make_pipeline(ForwardSelection(), HistGradientBoostingRegressor(max_iter=40))
    search = GridSearchCV(pipeline, {"forwardselection__interactions": [False, True]}, cv=2)
    assert search.fit(X, y).best_params_ == {"forwardselection__interactions": True}


@pytest.mark.slow
def test_stability_selection():
    X, y, _ = curve_and_pair(np.random.default_rng(0), 1000, 30)
    stable = Bootstrap(ForwardSelection(), n_resamples=20, random_state=0).fit(X, y)
    assert stable.selection_frequency_[[0, 2, 3, 4]].min() == 1
    assert stable.selection_frequency_[5:].max() < 0.5
    assert stable.selection_frequency_[5:].mean() < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_a_source_is_preferred_to_its_noisy_copies(seed):
    X, noise = normals(400, 10, seed)
    X[:, 1:] = X[:, :1] + 0.2 * X[:, 1:]
    assert chosen(X, 0.5 * X[:, 0] + noise, alpha=STRICT_ALPHA) == [0]
    assert chosen(X, 20 * X[:, 4] + noise, alpha=STRICT_ALPHA) == [4]


@pytest.mark.filterwarnings("ignore:.*of the variance:sensest.SensitivityWarning")
@pytest.mark.parametrize("n_ones", [4, 8])
def test_a_strong_rare_flag_is_found(n_ones):
    X, noise = normals(500, 10)
    X[:, 0] = 0
    X[np.random.default_rng(1).choice(500, n_ones, replace=False), 0] = 1
    assert chosen(X, 10 * X[:, 0] + noise, alpha=0.01) == [0]
    assert chosen(X, X[:, 0] > 0, alpha=0.01) == [0]


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_effect_needs_few_rows(seed):
    X, noise = normals(20, 100, seed)
    assert chosen(X, X[:, 3] + 0.1 * noise, alpha=0.01) == [3]


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.parametrize("kind", ["long tail", "rare class", "few rows"])
@pytest.mark.slow
def test_rare_flags_and_few_rows_keep_no_more_noise(kind):
    kept = 0
    for seed in range(60):
        X, y = normals(12 if kind == "few rows" else 300, 40, seed)
        X = X if kind == "few rows" else 1.0 * (X > 2.2)
        kept += bool(chosen(X, {"long tail": np.exp(2 * y), "rare class": y > 1.8}.get(kind, y)))
    assert kept <= 7


def test_too_few_groups_get_a_warning():
    X, noise = normals(500, 10)
    with pytest.warns(SensitivityWarning) as caught:
        chosen(X, X[:, 0] + noise, {"groups": np.arange(500) % 5})
    assert "few_groups" in finding_codes(caught)


def test_nothing_is_added_once_the_classes_are_told_apart():
    X, labels = normals(900, 40)[0], np.arange(900) % 6
    X[:, :6] += 8 * np.eye(6)[labels]
    X[:, 6:] += X[:, :6] @ normals(6, 34, 1)[0] / 8
    assert len(chosen(X, labels, target_type="categorical")) <= 7


def test_kept_columns_come_first_and_stand_in_for_their_copies():
    x, z, idle, noise = np.random.default_rng(0).normal(size=(4, 500))
    X = pd.DataFrame({"x": x, "z": z, "copy": x + noise / 20, "idle": idle, "flat": 1.0})
    selection = ForwardSelection(keep=["idle", "copy", "flat"]).fit(X, 2 * x + z)
    assert selection.order_.tolist() == [3, 2, 4, 1]
    assert selection.get_support().tolist() == [False, True, True, True, True]
    with pytest.raises(ValueError, match="keep has 2"):
        ForwardSelection(keep=[0, 1], max_features=1).fit(X, z)


@pytest.mark.parametrize(("n_rows", "n_levels"), [(400, 100), (3000, 100), (3000, 400)])
def test_a_category_of_many_levels_gets_its_whole_share(n_rows, n_levels):
    rng = np.random.default_rng(0)
    codes = rng.integers(n_levels, size=n_rows)
    effect = rng.normal(size=n_levels)[codes]
    y = effect / effect.std() + rng.normal(size=n_rows) / 7
    X = np.c_[codes, rng.random(n_rows)]
    selection = ForwardSelection(categorical_features=[0]).fit(X, y)
    assert selection.importances_ == pytest.approx([0.98, 0], abs=0.006)


def test_thousands_of_classes_are_refused():
    labels = np.array([f"c{code}" for code in np.arange(40_000) % 2000])
    with pytest.raises(ValueError, match="2,000 classes"):
        ForwardSelection().fit(np.random.default_rng(0).random((40_000, 2)), labels)


def test_a_wrapper_keeps_each_outputs_results():
    X, _ = normals(200, 3)
    result = Bootstrap(ForwardSelection(), n_resamples=10, random_state=0).fit(X, X[:, :2])
    assert_allclose(result.output_importances_, result.estimator_.output_importances_)
    assert result.summary("y1")["low"].argmax() == 1
