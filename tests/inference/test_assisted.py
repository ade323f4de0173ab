import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import sensest as s
from sensest.surrogates import Surrogate

NORMALS = [stats.norm()] * 3
UNIFORMS = [stats.uniform()] * 3
WEIGHTS = np.array([2.0, 1.0, 0.0])
SHARES = WEIGHTS**2 / 5


def assisted(measure=None, **options):
    return s.SurrogateAssisted(s.CorrelationRatio() if measure is None else measure, **options)


def line(n=60, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    return X, X @ WEIGHTS + noise * rng.normal(size=n)


def codes(estimator):
    return [finding.code for finding in estimator.findings_]


def covers(result, truth):
    low, high = result.confidence_interval_
    return ((low <= truth) & (truth <= high)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([s.SurrogateAssisted(s.Delta(), n_samples=1024)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_ishigamis_delta_from_a_hundred_runs():
    problem = s.datasets.ishigami()
    X, y = problem.sample(100, random_state=0)
    fitted = s.SurrogateAssisted(s.Delta(), distributions=problem.marginals).fit(X, y)
    assert fitted.importances_ == pytest.approx([0.2633, 0.4248, 0.2103, 0], abs=0.015)
    assert isinstance(fitted.model_, s.PolynomialChaos)
    assert fitted.model_score_ > 0.99
    assert (fitted.n_samples_, len(fitted.separations_)) == (100, 4)


def test_intervals_are_narrow_under_a_known_law_and_count_a_learned_one():
    X, y = line()
    known, learned, plain = (
        s.Bootstrap(measure, n_resamples=50, random_state=0).fit(X, y)
        for measure in (assisted(distributions=NORMALS), assisted(), s.CorrelationRatio())
    )
    assert covers(known, SHARES)
    widths = [np.ptp(each.confidence_interval_, axis=0)[0] for each in (known, learned, plain)]
    assert widths[0] < widths[2] / 5
    # The delta method gives this for the share of one of two independent normals' variances.
    assert widths[1] > 2 * 1.96 * 0.8 * 0.2 * np.sqrt(4 / 60) / 2


def test_noise_is_put_back():
    fitted = assisted(distributions=NORMALS).fit(*line(300, noise=2.0))
    assert fitted.importances_ == pytest.approx(WEIGHTS**2 / 9, abs=0.06)


def test_noise_whose_size_varies():
    def runs(n):
        rng = np.random.default_rng(1)
        X = rng.random((n, 3))
        return X, 2 * X[:, 0] + (0.1 + 1.2 * X[:, 1]) * rng.normal(size=n)

    fitted = assisted(s.Kuiper(), distributions=UNIFORMS).fit(*runs(300))
    truth = s.Kuiper().fit(*runs(50_000)).importances_
    assert truth[1] > 0.1
    assert fitted.estimator_.importances_ == pytest.approx(truth, abs=0.05)


def test_a_floor_stays_a_floor():
    def runs(n):
        X = np.random.default_rng(0).random((n, 3))
        return X, np.maximum(X @ WEIGHTS - 1.8, 0)

    fitted = assisted(s.Kuiper(), distributions=UNIFORMS).fit(*runs(80))
    assert fitted.importances_ == pytest.approx(
        s.Kuiper().fit(*runs(50_000)).importances_, abs=0.02
    )


def test_the_check_corrects_a_surrogate_that_misses_an_effect():
    X = np.random.default_rng(0).random((400, 3))
    y = 3 * X[:, 0] + np.cos(2 * np.pi * X[:, 1])  # A line sees nothing of the second input.
    fitted = assisted(model=LinearRegression(), distributions=UNIFORMS).fit(X, y)
    assert fitted.estimator_.importances_[1] < 0.05
    assert fitted.importances_[1] == pytest.approx(0.5 / 1.25, abs=0.08)


def test_correlated_inputs_from_independent_runs():
    law = s.Nataf(NORMALS, [[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
    fitted = assisted(distributions=law).fit(*line())
    assert fitted.importances_ == pytest.approx([0.8, 0.2, 0.8 * 0.64], abs=0.02)


def test_weights_give_the_weighted_law():
    X = np.random.default_rng(0).random((500, 2))
    fitted = assisted().fit(X, X.sum(axis=1), sample_weight=X[:, 0] ** 3)
    variances = np.array([stats.beta(4, 1).var(), 1 / 12])
    assert fitted.importances_ == pytest.approx(variances / variances.sum(), abs=0.06)


def test_groups_widen_the_intervals():
    X, y = line(30, noise=1.0)
    rng, groups = np.random.default_rng(1), np.arange(30).repeat(6)
    X, y = X[groups] + 0.05 * rng.normal(size=(180, 3)), y[groups] + 0.05 * rng.normal(size=180)
    result = s.Bootstrap(assisted(distributions=NORMALS), n_resamples=50, random_state=0)
    assert covers(result.fit(X, y, groups=groups), WEIGHTS**2 / 6)
    assert result.estimator_.model_score_ < 0.95


def test_categories_classes_and_missing_values():
    def runs(n):
        rng = np.random.default_rng(0)
        X = pd.DataFrame({"soil": rng.choice(["clay", "peat", "sand"], n), "rain": rng.random(n)})
        X["wind"] = np.where(rng.random(n) < 0.1, np.nan, rng.random(n))
        level = (X["soil"] == "peat") + 2 * X["rain"]
        return X, pd.DataFrame({"level": level, "state": np.where(level > 1.5, "wet", "dry")})

    measure = s.CorrelationRatio(nan_policy="keep")
    fitted, truth = assisted(measure).fit(*runs(300)), clone(measure).fit(*runs(30_000))
    assert fitted.output_assisted_.all()
    assert fitted.output_importances_ == pytest.approx(truth.output_importances_, abs=0.07)
    assert list(fitted.feature_names_in_) == ["soil", "rain", "wind"]


def test_an_output_that_no_surrogate_explains_has_the_plain_measure():
    X, y = line(80)
    Y = np.c_[y, np.random.default_rng(5).normal(size=80)]
    both, plain = (
        s.Bootstrap(measure, n_resamples=30, random_state=0).fit(X, Y)
        for measure in (assisted(s.Kuiper(), distributions=NORMALS), s.Kuiper())
    )
    assert both.estimator_.output_assisted_.tolist() == [True, False]
    assert "plain_measure" in codes(both)
    assert both.output_importances_[1] == pytest.approx(plain.output_importances_[1])
    ours, theirs = (np.array(each.output_confidence_interval_) for each in (both, plain))
    assert ours[:, 1] == pytest.approx(theirs[:, 1])
    assert np.ptp(ours[:, 0], axis=0).max() < np.ptp(theirs[:, 0], axis=0).max()


@pytest.mark.parametrize("n", [200, 9000])
def test_entangled_inputs_and_long_tables_have_the_plain_measure(n):
    X, y = line(n)
    if n == 200:
        X[:, 2] = X[:, 0] ** 2
    fitted = assisted().fit(X, y)
    assert (fitted.model_, codes(fitted)) == (None, ["plain_measure"])
    assert fitted.importances_ == pytest.approx(s.CorrelationRatio().fit(X, y).importances_)


def test_the_plain_measure_never_speaks_for_another_law():
    X, _ = line(200)
    noise = np.random.default_rng(3).normal(size=200)
    with pytest.raises(ValueError, match="no sample of the given") as caught:
        assisted(distributions=[stats.norm(0, 0.4)] * 3).fit(X, noise)
    assert caught.value.finding.code == "wrong_distribution"


def test_a_far_quantile_needs_a_close_surrogate():
    measure = assisted(s.QuantileSensitivity(0.99), distributions=NORMALS)
    assert measure.fit(*line()).importances_ == pytest.approx(1 - np.sqrt(1 - SHARES), abs=0.03)
    with pytest.raises(ValueError, match="quantile") as caught:
        measure.fit(*line(noise=1.0))
    assert caught.value.finding.code == "few_rows"


def test_decisions_count_as_one_output():
    X, y = line()
    result = s.Bootstrap(assisted(s.ValueOfInformation(), distributions=NORMALS), random_state=0)
    result.fit(X, np.c_[10 * X[:, 2], 10 * X[:, 2] + y])
    assert result.importances_ == pytest.approx(WEIGHTS / np.sqrt(2 * np.pi), abs=0.04)
    assert result.estimator_.evpi_ == pytest.approx(np.sqrt(5 / (2 * np.pi)), abs=0.04)


def test_p_values_are_those_of_the_real_rows():
    X, y = line(noise=1.0)
    ours, plain = (
        s.PermutationTest(measure, random_state=0).fit(X, y)
        for measure in (assisted(s.Kuiper(), distributions=NORMALS), s.Kuiper())
    )
    assert ours.pvalues_ == pytest.approx(plain.pvalues_)
    assert ours.importances_ == pytest.approx(ours.estimator_.importances_)


class SquaredCorrelation(BaseEstimator):
    def fit(self, X, y):
        self.importances_ = X.corrwith(pd.Series(np.asarray(y))).to_numpy() ** 2
        return self


def test_a_measure_from_outside_gets_the_users_kind_of_table():
    X, y = line()
    measure = assisted(SquaredCorrelation(), distributions=NORMALS)
    result = s.Bootstrap(measure, random_state=0).fit(pd.DataFrame(X, columns=list("abc")), y)
    assert result.importances_ == pytest.approx(SHARES, abs=0.02)
    assert list(result.summary()["feature"]) == list("abc")


def test_a_classifier_as_the_surrogate():
    X, y = line(300, noise=1.0)
    fitted = assisted(model=LogisticRegression(), distributions=NORMALS).fit(X, y > 0)
    truth = 2 / np.pi * np.arcsin(WEIGHTS**2 / 6)
    assert fitted.importances_ == pytest.approx(truth, abs=0.07)


def test_it_selects_in_a_search():
    pipeline = make_pipeline(assisted(model=Ridge(), n_samples=1024), Ridge())
    grid = {"surrogateassisted__estimator__max_features": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(*line(noise=0.1))
    assert search.best_estimator_[0].get_support().tolist() == [True, True, False]


def test_a_pickle_gives_the_same_intervals():
    X, y = line(noise=0.3)
    fitted = assisted(model=Ridge()).fit(X, y)
    first, second = (
        s.Bootstrap(FrozenEstimator(each), random_state=0).fit(X, y).confidence_interval_
        for each in (fitted, pickle.loads(pickle.dumps(fitted)))
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize("inner", [s.Sobol(), s.Bootstrap(s.Delta()), make_pipeline(s.Delta())])
def test_only_a_bare_given_data_measure_goes_inside(inner):
    with pytest.raises(ValueError, match="bare given-data measure"):
        s.SurrogateAssisted(inner).fit(*line())


@pytest.mark.parametrize("others", [[], ["total_effect"]])
def test_a_reports_measures_share_one_surrogate(others, monkeypatch):
    trained, train = [], Surrogate.of
    monkeypatch.setattr(Surrogate, "of", lambda *args: trained.append(1) or train(*args))
    measures = [assisted(), assisted(s.Kuiper()), *others]
    report = s.analyze(*line(), measures, distributions=NORMALS, n_resamples=20)
    assert len(trained) == 1
    result = report.results["correlation_ratio"]
    assert result.importances_ == pytest.approx(SHARES, abs=0.02)
    # A clone must not answer for other runs from the shared surrogate.
    X, y = line(seed=1)
    other = clone(result.estimator.estimator).fit(X[:, ::-1], y)
    assert other.importances_ == pytest.approx(SHARES[::-1], abs=0.02)
