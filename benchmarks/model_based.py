"""The model-based measures against the truth, SALib and scipy.

Run with `python -m benchmarks.model_based [--quick]`.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from SALib.analyze import dgsm as salib_dgsm
from SALib.analyze import morris as salib_morris
from SALib.analyze import sobol as salib_sobol
from SALib.sample import finite_diff
from SALib.sample import morris as morris_sampler
from SALib.sample import sobol as sobol_sampler
from scipy import stats

from sensest import DGSM, Bootstrap, Morris, ShapleyEffects, Sobol, SobolDecomposition, datasets
from sensest.core import Array
from sensest.datasets import Problem

from ._tools import best_time, peak_memory, report

ORDERS = ("first_order", "total_order")
FOUR_INDICES = (*ORDERS, "first_order_uncorrelated", "total_order_correlated")


def _salib_problem(marginals: list[Any]) -> dict[str, Any]:
    bounds = [list(marginal.support()) for marginal in marginals]
    return {
        "num_vars": len(bounds),
        "names": [f"x{j}" for j in range(len(bounds))],
        "bounds": bounds,
    }


def _fit(measure: type, problem: Problem, seed: int, **options: Any) -> Any:
    options |= {"distributions": problem.distributions, "random_state": seed}
    return measure(problem.function, **options).fit()


def _errors(fitted: Any, problem: Problem, names: tuple[str, ...] = ORDERS) -> Array:
    return np.concatenate([getattr(fitted, f"{n}_") - problem.true_values[n] for n in names])


def _steps() -> Problem:
    cuts, heights = np.array([0.3, 0.55, 0.8, 0.4]), np.array([3, 2, 1, 0])
    variances = heights**2 * cuts * (1 - cuts)
    true_values = dict.fromkeys(ORDERS, variances / variances.sum())
    marginals = dict.fromkeys("abcd", stats.uniform())
    return Problem("sum of steps", lambda X: (cuts < X) @ heights, marginals, true_values)


def _noisy_ishigami() -> Problem:
    problem, rng, variance = datasets.ishigami(), np.random.default_rng(0), 13.844588
    first, total = (problem.true_values[name] * variance for name in ORDERS)
    return replace(
        problem,
        name="Ishigami + N(0, 1)",
        function=lambda X: problem.function(X) + rng.normal(size=len(X)),
        true_values={ORDERS[0]: first / (variance + 1), ORDERS[1]: (total + 1) / (variance + 1)},
    )


def _salib_errors(problem: Problem, seed: int) -> Array:
    spec = _salib_problem(list(problem.marginals.values()))
    y = problem.function(sobol_sampler.sample(spec, 1024, calc_second_order=False, seed=seed))
    found = salib_sobol.analyze(spec, y, calc_second_order=False, num_resamples=2, seed=seed + 1)
    return np.r_[found["S1"], found["ST"]] - np.concatenate(
        [problem.true_values[n] for n in ORDERS]
    )


def accuracy(seeds: range) -> None:
    fit = partial(_fit, Sobol, check_noise=False)  # repeats would cost more runs than SALib has
    rows = []
    smooth = [datasets.ishigami(), datasets.wing_weight(), datasets.g_function()]
    for problem in [*smooth, _steps(), _noisy_ishigami()]:
        errors = {
            "SALib": [_salib_errors(problem, seed) for seed in seeds],
            "plain": [_errors(fit(problem, s, variance_reduction=False), problem) for s in seeds],
            "default": [_errors(fit(problem, seed), problem) for seed in seeds],
        }
        rms = {name: float(np.sqrt(np.mean(np.square(e)))) for name, e in errors.items()}
        rows.append(
            {"model": problem.name, **rms, "SALib / default": rms["SALib"] / rms["default"]}
        )
    report("Sobol' indices: error at 1,024 base points", rows)


def dependent_inputs(seeds: range) -> None:
    cases = {
        f"I, rho = {rho}": datasets.most_additive(rho) for rho in (0, 0.8, 0.99999, -0.8, -0.5)
    }
    cases |= {f"II, rho = {rho}": datasets.most_nonlinear(rho) for rho in (0, 0.8)}
    cases |= {f"III, case {case}": datasets.most_ishigami(case) for case in (1, 2, 3)}
    rows = []
    for name, problem in cases.items():
        fits = (_fit(Sobol, problem, seed, n_base=16_384) for seed in seeds)
        worst = [np.abs(_errors(fitted, problem, FOUR_INDICES)).max() for fitted in fits]
        rows.append({"table": name, "median": np.median(worst), "worst seed": max(worst)})
    report("Most's tables: largest error at 16,384 base points", rows)


def decomposition(seeds: range) -> None:
    settings = {
        "default": {},
        "no control variate": {"variance_reduction": False},
        "plain inversion": {"variance_reduction": False, "method": "moebius"},
    }
    rows = []
    for problem in (datasets.g_function(), datasets.linear_product()):
        terms = np.array(list(problem.true_values["terms"].values()))
        row: dict[str, object] = {"model": problem.name, "terms": len(terms)}
        for name, options in settings.items():
            fits = (_fit(SobolDecomposition, problem, s, n_base=16_384, **options) for s in seeds)
            row[name] = max(np.abs(fitted.terms_ - terms).max() for fitted in fits)
        rows.append(row)
    report("Decomposition: largest error of any term and seed at 16,384 base points", rows)


def shapley(seeds: range) -> None:
    decaying = 0.6 ** np.abs(np.subtract.outer(range(12), range(12)))
    wide = datasets.gaussian_linear(np.linspace(3, 0.25, 12).tolist(), decaying)
    rows = []
    for problem in (datasets.most_additive(), wide, datasets.ishigami()):
        row: dict[str, object] = {"model": problem.name, "inputs": len(problem.marginals)}
        for name, reduction in (("default", "auto"), ("no control variate", False)):
            fits = [_fit(ShapleyEffects, problem, s, variance_reduction=reduction) for s in seeds]
            row[name] = max(
                np.abs(f.importances_ - problem.true_values["shapley"]).max() for f in fits
            )
        rows.append(row)
    report("Shapley effects: largest error of any input and seed at 1,024 base points", rows)


def _coverage_of(problem: Problem, seeds: range, **options: Any) -> Array:
    truth, covered = np.concatenate([problem.true_values[name] for name in ORDERS]), []
    for seed in seeds:
        sobol = Sobol(problem.function, distributions=problem.distributions, random_state=seed)
        result = Bootstrap(sobol.set_params(**options), n_resamples=100, random_state=seed).fit()
        low, high = np.hstack([result.intervals_[f"{name}_"] for name in ORDERS])
        covered.append((low <= truth) & (truth <= high))
    return np.mean(covered, axis=0)[truth > 0]


def coverage(seeds: range) -> None:
    rows = []
    for problem in (
        datasets.ishigami(),
        datasets.g_function(),
        datasets.wing_weight(),
        datasets.most_ishigami(3),
    ):
        for sampler in ("sobol", "random"):
            shares = _coverage_of(problem, seeds, sampler=sampler)
            rows.append(
                {
                    "model": problem.name,
                    "sampler": sampler,
                    "all indices": shares.mean(),
                    "worst index": shares.min(),
                }
            )
    report("Coverage of 95% intervals at 1,024 base points", rows)


def _time_outside_model(study: Callable[[Callable[[Array], Array]], object]) -> float:
    inside = []

    def model(X: Array) -> Array:
        start = time.perf_counter()
        y = X[:, 0] * X[:, 1] + X.sum(axis=1)
        inside.append(time.perf_counter() - start)
        return y

    return best_time(lambda: study(model), 1) - sum(inside)


def speed(quick: bool) -> None:
    few, many = [stats.uniform() for _ in range(20)], [stats.uniform() for _ in range(1000)]
    n_morris, n_dgsm = (4, 8) if quick else (20, 64)

    def ours(measure: type, marginals: list[Any], **options: Any) -> Callable[[Any], object]:
        return lambda model: measure(
            model, distributions=marginals, random_state=0, **options
        ).fit()

    def salib(sample: Any, analyze: Any, n: int, model: Any) -> object:
        X = sample(spec := _salib_problem(many), n, seed=1)
        return analyze(spec, X, model(X), num_resamples=2)

    def scipy(model: Any) -> object:
        return stats.sobol_indices(func=lambda X: model(X.T), n=8192, dists=few, rng=0)

    studies = {
        "Sobol, plain, 20 inputs, n = 8,192 / scipy": (
            ours(Sobol, few, n_base=8192, variance_reduction=False),
            scipy,
        ),
        "Sobol, default, the same / scipy": (ours(Sobol, few, n_base=8192), scipy),
        f"Morris, 1,000 inputs, n = {n_morris} / SALib": (
            ours(Morris, many, n_base=n_morris),
            partial(salib, morris_sampler.sample, salib_morris.analyze, n_morris),
        ),
        f"DGSM, 1,000 inputs, n = {n_dgsm} / SALib": (
            ours(DGSM, many, n_base=n_dgsm),
            partial(salib, finite_diff.sample, salib_dgsm.analyze, n_dgsm),
        ),
    }
    rows = []
    for name, pair in studies.items():
        own, peer = (
            min(_time_outside_model(study) for _ in range(1 if quick else 3)) for study in pair
        )
        rows.append({"study": name, "sensest, s": own, "peer, s": peer, "ratio": own / peer})
    report("Time outside the model", rows)


def memory(quick: bool) -> None:
    k, n_base = (200, 1024) if quick else (500, 4096)
    sobol = Sobol(lambda X: X[:, 0] * X[:, 1], distributions=[stats.uniform()] * k, n_base=n_base)
    peak, n_rows = peak_memory(sobol.fit), sobol.design_size().n_rows
    row = {
        "inputs": k,
        "runs": n_rows,
        "design, MB": round(8e-6 * k * n_rows),
        "outputs, MB": round(8e-6 * n_rows),
        "peak, MB": round(peak),
    }
    report("Memory of Sobol.fit", [row])


def run(quick: bool = False) -> None:
    seeds = range(3 if quick else 20)
    accuracy(seeds)
    dependent_inputs(seeds)
    decomposition(range(1 if quick else 5))
    shapley(seeds)
    coverage(range(5 if quick else 100))
    speed(quick)
    memory(quick)


if __name__ == "__main__":
    run("--quick" in sys.argv)
