import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sensest as s
from sensest import datasets, plotting

PROBLEM = datasets.ishigami()
NAMES = [r"$\nonsense{$", "<script>", "$x_1$", "_dummy"]
X, y = PROBLEM.sample(1000, random_state=0)
FRAME = pd.DataFrame(X, columns=NAMES)
MODEL = {
    "model": PROBLEM.function,
    "distributions": dict(zip(NAMES, PROBLEM.marginals.values(), strict=True)),
    "n_base": 256,
    "random_state": 0,
}
BOOTSTRAP = s.Bootstrap(
    s.PermutationTest(s.Kuiper(), random_state=0), n_resamples=10, random_state=0
)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (plotting.ImportanceDisplay, (BOOTSTRAP, FRAME, y)),
        (plotting.ConditionalDisplay, (s.Delta(), FRAME, y, NAMES[0])),
        (plotting.ConvergenceDisplay, (BOOTSTRAP, FRAME, y)),
        (plotting.SeriesDisplay, (BOOTSTRAP, FRAME, X)),
        (plotting.ComparisonDisplay, (s.Kuiper(), s.CorrelationRatio(), FRAME, y)),
        (plotting.MorrisDisplay, (s.Morris(**MODEL),)),
        (plotting.InteractionDisplay, (s.Sobol(**MODEL, second_order=True),)),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_draws_on_a_given_axes_and_keeps_names_as_text(kind, arguments):
    figure, ax = plt.subplots()
    display = kind.from_estimator(*arguments, ax=ax)
    figure.savefig(io.BytesIO())  # parsing the first name as mathematics would fail here
    assert display.ax_ is ax
    assert any(NAMES[0] in text.get_text() for text in figure.findobj(plt.Text))
    assert display.plot().figure_ is not figure


def test_bars_show_the_top_inputs_and_say_so():
    wide = np.random.default_rng(0).random((300, 872))
    measure = s.Kuiper().fit(wide, wide[:, 500])
    ax = plotting.ImportanceDisplay.from_estimator(measure).ax_
    assert "top 20 of 872" in ax.get_title()
    assert ax.get_yticklabels()[0].get_text() == "x500"
    assert_allclose([bar.get_width() for bar in ax.patches], np.sort(measure.importances_)[:-21:-1])


def test_first_order_stands_beside_total():
    sobol = s.Sobol(**MODEL).fit()
    total, first = plotting.ImportanceDisplay.from_estimator(sobol).ax_.containers
    order = np.argsort(-sobol.importances_)
    assert_allclose(
        [total.datavalues, first.datavalues], [sobol.total_order_[order], sobol.first_order_[order]]
    )


@pytest.mark.parametrize("output", [y, np.exp(20 * y), np.where(y > 3, "high", "low")])
def test_conditional_curves_are_distributions(output):
    measure = s.Kuiper(n_bins=5).fit(X, output)
    display = plotting.ConditionalDisplay.from_estimator(measure, X, output, 1)
    assert_allclose(
        [bar.get_height() for bar in display.separation_ax_.patches], measure.separations_[1]
    )
    for nodes, heights in (line.get_data() for line in display.ax_.lines):
        assert heights.sum() * (nodes[1] - nodes[0]) == pytest.approx(1)
    cdf = plotting.ConditionalDisplay.from_estimator(measure, X, output, 1, kind="cdf")
    assert len(cdf.ax_.lines) == 6
    assert all(np.all(np.diff(line.get_ydata()) >= 0) for line in cdf.ax_.lines)


def test_heat_map_of_a_decomposition():
    display = plotting.InteractionDisplay.from_estimator(s.SobolDecomposition(**MODEL), output=0)
    assert display.second_order[2, 0] == pytest.approx(0.244, abs=0.03)


def test_a_measure_without_the_data_is_named():
    with pytest.raises(ValueError, match="Kuiper has no mu_star_"):
        plotting.MorrisDisplay.from_estimator(s.Kuiper(), X, y)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"sensest\[plot\]"):
        plotting.ImportanceDisplay.from_estimator(s.Kuiper(), X, y)


def test_a_point_mass_is_drawn_apart_from_the_densities():
    losses = np.maximum(y - np.quantile(y, 0.59), 0)
    display = plotting.ConditionalDisplay.from_estimator(s.Delta(n_bins=6), X, losses, 1)
    *bins, whole = display.ax_.lines
    assert whole.get_ydata().max() < max(line.get_ydata().max() for line in bins)
    assert np.trapezoid(whole.get_ydata(), whole.get_xdata()) == pytest.approx(0.41, abs=0.01)
    assert_allclose(display.figure_.axes[1].lines[-1].get_xydata(), [[0, 0.59]], atol=1e-3)


def test_classes_are_drawn_as_shares_by_label():
    labels = np.where(X[:, 0] > np.median(X[:, 0]), "pass", "fail")
    ax = plotting.ConditionalDisplay.from_estimator(s.Kuiper(n_bins=2), X, labels, 0).ax_
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["pass", "fail"]
    assert [bar.get_height() for bar in ax.patches] == [1, 0, 0, 1]


def test_the_raw_difference_of_cdfs_peaks_at_the_kolmogorov_distance():
    measure = s.KolmogorovSmirnov(n_bins=4, bias_correction=False).fit(X, y)
    ax = plotting.ConditionalDisplay.from_estimator(measure, X, y, 0, kind="difference").ax_
    raw, smooth = (np.array([line.get_ydata() for line in ax.lines[k:8:2]]) for k in (0, 1))
    assert_allclose(np.abs(raw).max(axis=1), measure.separations_[0])
    assert np.abs(np.diff(smooth)).sum() < np.abs(np.diff(raw)).sum() / 2


def test_box_plots_show_the_replicates():
    display = plotting.BootstrapDisplay.from_estimator(BOOTSTRAP, FRAME, y, top=1)
    display.figure_.savefig(io.BytesIO())
    median = np.median(display.replicates[:, display.importances.argmax()])
    assert any(np.array_equal(line.get_ydata(), [median] * 2) for line in display.ax_.lines)
    with pytest.raises(ValueError, match="inside Bootstrap"):
        plotting.BootstrapDisplay.from_estimator(s.Kuiper(), X, y)
