"""Measures that users write by the manual's recipes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone

import sensest as s
from sensest.core import ColumnMeasure, Score
from sensest.given_data import PartitionMeasure, Separation

X = np.random.default_rng(0).normal(size=(1000, 2))
Y = X + 0.3 * X[:, ::-1]


class TailShift(Separation):
    power, degree = 2, 1

    def __init__(self, y, level=0.5):
        super().__init__(y)
        self.is_beyond = (y.midranks() > level).astype(float)

    def __call__(self, bins):
        return np.abs(bins.means(self.is_beyond) - self.is_beyond.mean())


class RankedTailShift(TailShift):
    rank_based = True


class Tail(PartitionMeasure):
    def __init__(self, separation=TailShift, **options):
        super().__init__(**options)
        self.separation = separation

    def _prepare_output(self, y):
        return self.separation(y, 0.95)


class Correlation(ColumnMeasure):
    def __init__(self, in_place=False):
        super().__init__()
        self.in_place = in_place

    def _prepare_output(self, y):
        return np.subtract(y.values, y.values.mean(), out=y.values if self.in_place else None)

    def _score(self, column, output):
        return Score(abs(np.corrcoef(column.values, output)[0, 1]))


def test_options_that_are_handed_on_survive_a_clone():
    measure = Tail(multioutput=[1, 0], n_bins=5)
    assert_allclose(clone(measure).fit(X, Y).importances_, measure.fit(X, Y).output_importances_[0])


def test_a_rank_based_separation_keeps_its_options():
    ranked, plain = (Tail(kind).fit(X, Y[:, 0]) for kind in (RankedTailShift, TailShift))
    assert plain.importances_[1] > 0
    assert_allclose(ranked.importances_, plain.importances_)


def test_a_report_takes_a_measure_without_the_common_options():
    report = s.analyze(X, X[:, 0], {"own": Correlation()}, n_resamples=5)
    assert report.drivers == {"y0": ["x0"]}


def test_a_hook_cannot_change_the_callers_y():
    with pytest.raises(ValueError, match="read-only"):
        Correlation(in_place=True).fit(X, Y[:, 0].copy())


class ShiftBeyondMedian(Separation):
    power, degree, rank_based, level = 2, 1, True, 0.5

    def __call__(self, bins):
        return TailShift(self.y, self.level)(bins)


def test_a_rank_based_separation_keeps_an_option_that_is_set_later():
    def with_level(y, level):
        separation = ShiftBeyondMedian(y)
        separation.level = level
        return separation

    late, plain = (Tail(make).fit(X, Y[:, 0]) for make in (with_level, TailShift))
    assert_allclose(late.importances_, plain.importances_)


@pytest.mark.parametrize(
    ("base", "options"),
    [
        (s.Sobol, {"n_base": 8}),
        (s.Morris, {"model": "precomputed", "scaled": True}),
        (s.Bootstrap, {"estimator": None, "confidence_level": 0.5}),
        (s.ReliabilitySensitivity, {"above": 3}),
        (s.PolynomialChaos, {"output_scale": "log"}),
        (s.Nataf, {"whiten": True}),
    ],
)
def test_any_estimators_subclass_can_hand_options_on(base, options):
    class Own(base):
        def __init__(self, level=1, *others, **options):
            super().__init__(*others, **options)
            self.level = level

    twin = clone(Own(2, **options))
    assert twin.get_params() == base(**options).get_params() | {"level": 2}
    assert repr(twin).count("=") == len(options) + 1


def test_a_mixins_constructor_loses_no_option():
    class Tagged:
        def __init__(self, tag="a", **options):
            super().__init__(**options)
            self.tag = tag

    class Plain:
        def __init__(self):
            self.calls = 0

    class Mixed(Tagged, s.Delta):
        pass

    class Both(Plain, s.Delta):
        def __init__(self, **options):
            Plain.__init__(self)
            s.Delta.__init__(self, **options)

    plain = s.Delta(n_bins=3).get_params()
    assert clone(Mixed("b", n_bins=3)).get_params() == plain | {"tag": "b"}
    assert clone(Both(n_bins=3)).get_params() == plain


def test_a_subclass_that_fixes_an_option_is_told_how_to():
    class Fixed(s.Delta):
        def __init__(self, **options):
            super().__init__(n_bins=5, **options)

    with pytest.raises(TypeError, match="setdefault"):
        clone(Fixed())
    with pytest.raises(TypeError, match="Fixed has no option 'n_bnis'"):
        Fixed(n_bnis=3)


def test_an_option_that_a_clone_would_lose_is_refused():
    class Popped(s.Delta):
        def __init__(self, **options):
            self.power = options.pop("power", 1)
            super().__init__(**options)

    with pytest.raises(TypeError, match="power"):
        Popped(power=2)


@pytest.mark.parametrize("n_outputs", [1, 2])
def test_the_wrappers_go_through_a_subclasses_own_fit(n_outputs):
    class OfSquares(s.CorrelationRatio):
        def fit(self, X, y):
            return super().fit(X, np.square(y))

    X = np.random.default_rng(0).uniform(-1, 1, (600, 2))
    # The second input drives y, and the first its square.
    y = np.tile(X[:, :1] * np.sign(X[:, 1:] * X[:, :1]), n_outputs)
    result = s.Bootstrap(OfSquares(), n_resamples=20, random_state=0).fit(X, y)
    assert result.bootstrap_distribution_.mean(axis=0) == pytest.approx([1, 0], abs=0.05)
    assert result.summary()["importance"] == pytest.approx([1, 0], abs=0.05)
    tested = s.PermutationTest(OfSquares(), n_permutations=199, random_state=0).fit(X, y)
    assert list(tested.pvalues_ < 0.01) == [True, False]
    assisted = s.SurrogateAssisted(OfSquares()).fit(X[:80], X[:80, :n_outputs])
    assert assisted.output_importances_ == pytest.approx(np.eye(n_outputs, 2), abs=0.05)
    with pytest.raises(ValueError, match="fit of their own"):
        s.analyze(X, y, OfSquares())
