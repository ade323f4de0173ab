"""The experiments of the papers, with their own estimators."""

import numpy as np

import sensest as s

from ._tools import report


def _listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


def ishigami(quick):
    problem = s.datasets.ishigami()
    samples = [problem.sample(8192, "sobol", seed) for seed in range(2 if quick else 12)]
    paper = {"method": "kde", "n_bins": 32, "output_scale": "raw"}
    estimators = {
        "2013 kernel estimator": s.Delta(**paper),
        "with the filter of eq. 29 at 0.95": s.Delta(**paper, ks_level=0.95, ks_test="separation"),
        "with the filter of eq. 27 at 0.95": s.Delta(**paper, ks_level=0.95, ks_test="empirical"),
        "2020 moving average": s.Delta(method="cdf", n_bins=32),
        "default": s.Delta(),
    }
    rows = [
        ("truth", problem.true_values["delta"]),
        ("printed in 2013", [0.208, 0.391, 0.156, 0.060]),
    ]
    rows += [
        (name, np.mean([e.fit(*sample).importances_ for sample in samples], axis=0))
        for name, e in estimators.items()
    ]
    report(
        f"Ishigami's delta, mean of {len(samples)} samples of 8,192 Sobol' points",
        [{"estimator": n, "X1 to X4": _listed(v)} for n, v in rows],
    )


def basic_bootstrap(quick):
    bootstrap = s.Bootstrap(
        s.Delta(method="kde"),
        method="basic",
        n_resamples=10 if quick else 100,
        n_jobs=-1,
        random_state=0,
    )
    rows = []
    for n in (512, 2048) if quick else (512, 2048, 16_384):
        bootstrap.fit(*s.datasets.ishigami().sample(n, "sobol", 0))
        dummy = bootstrap.importances_[3], bootstrap.bias_reduced_[3]
        bootstrap.fit(*s.datasets.lognormal_product().sample(n, "sobol", 0))
        low, high = (end.reshape(3, 7) for end in bootstrap.confidence_interval_)
        rows.append(
            {
                "n": f"{n:,}",
                "Ishigami's dummy: plain, bias-reduced": _listed(dummy),
                "lognormal groups (0.112, 0.053, 0.026)": _listed(
                    bootstrap.bias_reduced_.reshape(3, 7).mean(axis=1)
                ),
                "gaps between the groups' intervals": _listed(
                    low.min(axis=1)[:2] - high.max(axis=1)[1:]
                ),
            }
        )
    report("The bias-reducing bootstrap of the kernel estimator, on Sobol' points", rows)


def convergence(quick):
    rows = []
    for problem, truth, measure in [
        (s.datasets.wing_weight(), "first_order", s.CorrelationRatio()),
        (s.datasets.cauchy(), "delta", s.Delta(method="cdf")),
        (s.datasets.cauchy(), "kuiper", s.Kuiper(bias_correction=False)),
    ]:
        row = {"problem": problem.name, "measure": f"`{measure}`"}
        for n in (512, 4096) if quick else (512, 4096, 65_536):
            errors = (
                measure.fit(*problem.sample(n, random_state=0)).importances_
                - problem.true_values[truth]
            )
            row[f"n = {n:,}"] = np.abs(errors).max()
        rows.append(row)
    report("Largest error in the 2020 paper's examples, on one random sample", rows)


def noisy_regression(quick):
    """Most (2012, eq. 48 and figure 3)."""
    rows, rng = [], np.random.default_rng(0)
    for rho in (0, 0.5, 0.9, 0.99, 0.999):
        problem, found = s.datasets.most_additive(rho), []
        for seed in range(10 if quick else 500):
            X, y = problem.sample(100, "lhs", seed)
            y = y + rng.normal(0, 0.5, 100)
            fit = s.PolynomialSobol(degree=1).fit(X, y)
            slopes = np.linalg.lstsq(np.c_[X, np.ones(100)], y)[0]
            found.append([*slopes[:3], fit.total_order_coefficient_[1], fit.total_order_[1]])
        names = "slope of X1", "of X2", "of X3", "X2's total by coefficients", "by refitting"
        rows.append({"rho": str(rho)} | dict(zip(names, np.std(found, axis=0), strict=True)))
    report("Standard deviations over samples of 100 runs of Most's additive model with noise", rows)


def run(quick=False):
    for study in (ishigami, basic_bootstrap, convergence, noisy_regression):
        study(quick)


if __name__ == "__main__":
    run()
