"""The constants that rest on simulation, each at its value in use and at others on both sides.

Every value of a constant meets the same seeds, so that differences are not those of the samples.
"""

import warnings
from contextlib import ExitStack
from functools import cache, partial
from itertools import product
from unittest.mock import patch

import numpy as np
from scipy import stats

import sensest as s
from sensest import datasets
from sensest.core import Score, Variable
from sensest.core.estimator import _monte_carlo
from sensest.designs import _morris, _scheme
from sensest.given_data.kernel import _base as _kernel
from sensest.inference import _sequential
from sensest.model_based import _decomposition, _pick_freeze
from sensest.model_based import control_variates as _control

from .._tools import report
from ..model_based import ORDERS, _errors, _fit, _noisy_ishigami, _steps

#: True tail probabilities, at which a null law's quantiles are tested.
LEVELS = np.geomspace(0.1, 1e-7, 241)


def _cell(result):
    return f"{result:.3g}" if isinstance(result, float) else result


def _table(name, values, in_use, results):
    rows = [
        {"criterion": label}
        | {
            f"**{value:g}**" if value == in_use else f"{value:g}": _cell(result[label])
            for value, result in zip(values, results, strict=True)
        }
        for label in results[0]
    ]
    report(f"`{name}`", rows)


def sweep(modules, name, others, criteria):
    """`modules` are the constant's own, and then those that import it by name."""
    in_use, results = getattr(modules[0], name), []
    values = sorted({in_use, *others})
    for value in values:
        with ExitStack() as patches:
            for module in modules:
                patches.enter_context(patch.object(module, name, value))
            results.append(criteria())
    _table(name, values, in_use, results)


def _rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def _sobol_error(problem, seeds, **options):
    return _rms([_errors(_fit(s.Sobol, problem, seed, **options), problem) for seed in seeds])


def _weighted_sum(weights, marginals):
    variances = np.square(weights) * [marginal.var() for marginal in marginals]
    return datasets.Problem(
        "sum",
        lambda X: X @ weights,
        {f"x{j}": marginal for j, marginal in enumerate(marginals)},
        dict.fromkeys(ORDERS, variances / variances.sum()),
    )


def _smooth_problems():
    return [datasets.ishigami(), datasets.wing_weight(), datasets.power_product()]


def term_selection(seeds):
    kinds = {
        "smooth models": _smooth_problems(),
        "rough models": [datasets.g_function(), _steps(), _noisy_ishigami()],
    }
    return {
        f"error, {kind}": stats.gmean(
            [_sobol_error(p, seeds, n_base=n) for p, n in product(problems, (128, 1024))]
        )
        for kind, problems in kinds.items()
    }


def _rough_errors(seeds, **options):
    problems = [_steps(), _noisy_ishigami(), datasets.g_function(), datasets.ishigami()]
    cases = product(problems, (64, 256, 1024))
    return np.array([_sobol_error(problem, seeds, n_base=n, **options) for problem, n in cases])


def gain_over_plain(plain, seeds):
    ratios = _rough_errors(seeds) / plain
    return {"error over plain, mean": stats.gmean(ratios), "error over plain, worst": ratios.max()}


def intervals(problems, seeds):
    """The coverage of 95% intervals for the indices above 0, and the estimates' error."""
    shares, errors = [], []
    for problem in problems:
        truth, covered, gaps = np.concatenate([problem.true_values[n] for n in ORDERS]), [], []
        for seed in seeds:
            sobol = s.Sobol(
                problem.function, distributions=problem.distributions, random_state=seed
            )
            result = s.Bootstrap(sobol, n_resamples=100, random_state=seed).fit()
            low, high = np.hstack([result.intervals_[f"{name}_"] for name in ORDERS])
            covered.append((low <= truth) & (truth <= high))
            gaps.append(_errors(result.estimator_, problem))
        shares.append(np.mean(covered, axis=0)[truth > 0].mean())
        errors.append(_rms(gaps))
    return {
        "coverage, mean": np.mean(shares),
        "coverage, worst model": min(shares),
        "error": stats.gmean(errors),
    }


def _heavy_tailed_problems():
    tails = [stats.lognorm(1), stats.lognorm(1.5), stats.t(3), stats.t(5)]
    return [
        _weighted_sum(np.array([1 / tail.std(), 1, 2]), [tail, stats.norm(), stats.uniform()])
        for tail in tails
    ]


def decomposition_error(seeds):
    errors = []
    for problem in (datasets.g_function(), datasets.linear_product([2.5, 2, 1.5, 1, 0.5, 0.1])):
        terms = np.array(list(problem.true_values["terms"].values()))
        fits = (_fit(s.SobolDecomposition, problem, seed, n_base=256) for seed in seeds)
        gaps = np.array([fitted.terms_ - terms for fitted in fits])
        errors.append([_rms(gaps), _rms(gaps[:, terms < 1e-4])])
    every, small = stats.gmean(errors)
    return {"error, all terms": every, "error, terms below 1e-4": small}


def _pairing_errors(seeds):
    problems = [_weighted_sum(np.ones(k), [stats.uniform()] * k) for k in (10, 25, 50)]
    results = {}
    for n in (64, 256, 1024):
        errors = [
            _fit(s.Sobol, problem, seed, n_base=n, variance_reduction=False).total_order_
            / problem.true_values["total_order"]
            - 1
            for problem, seed in product(problems, seeds)
        ]
        results[f"worst total at {n:,} base points"] = np.mean([np.abs(e).max() for e in errors])
    return results


def pairing(seeds):
    """The limits are scaled together, and in place, as the schemes import them by name."""
    factors, results = (0.25, 0.5, 1, 2, np.inf), []
    for factor in factors:
        with patch.dict(
            _scheme.PAIRING_LIMITS, {n: factor * most for n, most in _scheme.PAIRING_LIMITS.items()}
        ):
            results.append(_pairing_errors(seeds))
    _table("PAIRING_LIMITS", factors, 1, results)


def morris_ranking(seeds):
    """How often two inputs whose total indices differ by half or more come out the wrong way."""
    jumps = datasets.Problem(
        "jumps and slopes",
        lambda X: (X[:, :3] > 0.5) @ [1, 2, 3] + X[:, 3:] @ [2.5, 4.5, 7],
        dict.fromkeys("abcdef", stats.uniform()),
        {"total_order": np.r_[np.square([1, 2, 3]) / 4, np.square([2.5, 4.5, 7]) / 12]},
    )
    results = {}
    for problem in (jumps, datasets.ishigami(), datasets.g_function()):
        truth = problem.true_values["total_order"]
        larger, smaller = np.nonzero(truth[:, None] > 1.5 * truth)
        fits = (_fit(s.Morris, problem, seed, n_base=16, design="radial") for seed in seeds)
        found = np.array([fitted.importances_ for fitted in fits])
        results[f"wrong order, {problem.name}"] = np.mean(found[:, larger] <= found[:, smaller])
    return results


def _rejected(pvalues, alpha):
    """The true rate of p-values up to alpha, over alpha, from the p-values at `LEVELS`."""
    return LEVELS[pvalues <= alpha].max(initial=0) / alpha


class _ShuffledHSIC:
    """An input and an output with the same values, and HSIC's statistic over many shuffles."""

    def __init__(self, values, n_draws):
        self.measure, n = s.HSIC(), len(values)
        self.kernel = kernel = self.measure._member_kernel(Variable(values))
        # The kernel has a low rank, so its features give thousands of statistics at once.
        weights, vectors = np.linalg.eigh(kernel._centred(slice(None)))
        kept = weights > 1e-5 * weights[-1]
        features, diagonal = vectors[:, kept] * np.sqrt(weights[kept]), kernel.diagonal
        rng, draws = np.random.default_rng(0), []
        for _ in range(n_draws // 500):
            orders = rng.permuted(np.tile(np.arange(n), (500, 1)), axis=1)
            traces = np.square(features.T @ features[orders]).sum(axis=(1, 2))
            draws.append(traces - n / (n - 2) * (diagonal[orders] @ diagonal))
        totals = diagonal.sum() ** 2 / ((n - 1) * (n - 2))
        self.draws = (np.concatenate(draws) + totals) / (n * (n - 3))
        self.quantiles = np.quantile(self.draws, 1 - LEVELS, method="inverted_cdf")

    def law(self):
        return self.measure._null_law(self.kernel, self.kernel, None)

    def route(self):
        law = self.law()
        return "closed form" if law.closed_form else "fitted tail" if law.smooth_tail else "count"

    def rates(self, seeds):
        """The true rates of p-values up to 1e-3 and 1e-4, over those."""
        if (law := self.law()).closed_form:
            scores = (Score(0.0, statistic=quantile) for quantile in self.quantiles)
            tests = [np.array([law.closed_form(score, 0.05)[0] for score in scores])]
        else:
            samples = (np.random.default_rng(seed).choice(self.draws, 1000) for seed in seeds)
            tests = [
                _monte_carlo.permutation_pvalues(self.quantiles, draws, law.smooth_tail)[0]
                for draws in samples
            ]
        # The statistic may have atoms, so the rate is counted among the draws.
        return [
            np.mean([self._share_from(self.quantiles[p <= alpha]) for p in tests]) / alpha
            for alpha in (1e-3, 1e-4)
        ]

    def _share_from(self, rejected):
        return np.mean(self.draws >= rejected.min(initial=np.inf))


def _kernel_cases(n_draws):
    laws = [stats.uniform(), stats.norm(), stats.expon(), stats.lognorm(1)]
    laws += [stats.bernoulli(share) for share in (0.2, 0.1, 0.05, 0.02)]
    return [
        _ShuffledHSIC(law.ppf((np.arange(n) + 0.5) / n), n_draws)
        for law, n in product(laws, (50, 150, 400))
    ]


@cache
def _rates(case, route, seeds):
    """The constants choose a case's route, and change nothing along it."""
    return case.rates(seeds)


def kernel_calibration(cases, route, seeds):
    """Among the cases whose p-values come by this route: "closed form" or "fitted tail"."""
    rates = [_rates(case, route, seeds) for case in cases if case.route() == route]
    worst = np.max(rates, axis=0)
    return {
        f"cases with a {route}": len(rates),
        "their worst rate below 1e-3, over nominal": worst[0],
        "their worst rate below 1e-4, over nominal": worst[1],
    }


def tail_calibration(seeds):
    laws = [stats.norm(), stats.chi2(1), stats.chi2(8), stats.gumbel_r(), stats.lognorm(0.3)]
    rates, reported = [], []
    for law in laws:
        quantiles = law.isf(LEVELS)
        tests = [
            _monte_carlo.permutation_pvalues(quantiles, law.rvs(1000, random_state=seed), True)[0]
            for seed in seeds
        ]
        rates.append([np.mean([_rejected(p, alpha) for p in tests]) for alpha in (1e-4, 1e-6)])
        reported.append(np.median(tests, axis=0)[np.abs(LEVELS - 1e-6).argmin()] / 1e-6)
    worst = np.max(rates, axis=0)
    return {
        "rate below 1e-4 over nominal, worst": worst[0],
        "rate below 1e-6 over nominal, worst": worst[1],
        "median p-value over a true 1e-6": stats.gmean(reported),
    }


def early_stops(measure, index, seeds, tol=0.05):
    """How often a study stops with an error above twice its tolerance, and what it spends."""
    rare = _weighted_sum(np.array([1, 4]), [stats.uniform(), stats.bernoulli(0.02)])
    wrong, runs = [], []
    usual = product([datasets.ishigami(), datasets.g_function()], seeds[::4])
    for problem, seed in [*usual, *product([rare], seeds)]:
        result = s.run_until_converged(
            measure, problem.function, problem.distributions, tol=tol, random_state=seed
        )
        error = np.abs(result.importances[-1] - problem.true_values[index]).max()
        wrong.append(result.converged and error > 2 * tol)
        runs.append(result.n_runs)
    return {
        "stopped too early, test functions": np.mean(wrong[: -len(seeds)]),
        "stopped too early, rare event": np.mean(wrong[-len(seeds) :]),
        "median runs": int(np.median(runs)),
    }


def control_variates(seeds):
    sweep([_control], "_EVIDENCE", (1.5, 3, 12, 24), partial(term_selection, seeds(10)))
    plain = _rough_errors(seeds(10), variance_reduction=False)
    gain = partial(gain_over_plain, plain, seeds(10))
    sweep([_pick_freeze], "_WORTHWHILE", (0.1, 0.2, 0.7, 1), gain)
    smooth = partial(intervals, _smooth_problems(), seeds(20))
    sweep([_control], "UNCONTROLLED", (0, 1e-3, 0.02, 0.1), smooth)
    heavy = partial(intervals, _heavy_tailed_problems(), seeds(30))
    sweep([_control], "_TAIL_MARGIN", (0, 2, 12, 24), heavy)
    sweep([_control], "_MOST_LEFT", (0.05, 0.1, 0.5, 1), heavy)


def designs(seeds):
    terms = partial(decomposition_error, seeds(20))
    sweep([_decomposition], "_SMALL_TOTAL", (1e-4, 1e-3, 0.1, 1), terms)
    pairing(seeds(10))
    ranking = partial(morris_ranking, seeds(200))
    sweep([_morris], "_SHORTEST_RANDOM_STEP", (0, 0.03, 0.2, 0.3), ranking)


def pvalues(seeds):
    cases = _kernel_cases(1000 * len(seeds(200)))
    closed = partial(kernel_calibration, cases, "closed form", seeds(100))
    sweep([_kernel], "_NEARLY_ASYMPTOTIC", (0.005, 0.01, 0.05, 0.2), closed)
    fitted = partial(kernel_calibration, cases, "fitted tail", seeds(100))
    sweep([_kernel], "_JUMPY", (0.05, 0.15, 2, np.inf), fitted)
    sweep(
        [_monte_carlo], "_TAIL_SHARE", (0.02, 0.05, 0.2, 0.4), partial(tail_calibration, seeds(300))
    )


def first_rounds(seeds):
    rows = partial(early_stops, s.CorrelationRatio(), "first_order", seeds(40))
    sweep([_sequential], "_FIRST_ROWS", (16, 64, 512, 1024), rows)
    points = partial(early_stops, s.Sobol("precomputed"), "total_order", seeds(40))
    sweep([_sequential], "_FIRST_BASE_POINTS", (2, 8, 64, 128), points)


def run(quick=False):
    def seeds(count):
        return range(max(1, count // 20) if quick else count)

    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        for part in (control_variates, designs, pvalues, first_rounds):
            part(seeds)
