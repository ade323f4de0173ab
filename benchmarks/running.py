"""Running a model: overheads, the checks on its outputs, and intervals where runs see little."""

import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import sensest as s
from sensest import datasets
from sensest.core import RefusalError, collect_warnings

from ._tools import best_time, best_times, report
from .trouble.designs import ORDERS

_SIGNS = {
    "refused as misaligned": ("misaligned", "refused"),
    "corrected for noise": ("noise", "corrected"),
    "failure code": ("failure_code", "corrected"),
    "refused for noise": ("noise", "refused"),
    "refused for rounding": ("rounding", "refused"),
    "refused for jumps": ("jumps", "refused"),
    "refused as dependent": ("dependent_inputs", "refused"),
    "may be noise (a note)": ("noise", "widened"),
}
_MEASURES = (s.Sobol, s.SobolDecomposition, s.ShapleyEffects, s.Morris, s.DGSM)
_PROBLEMS = (
    "ishigami g_function wing_weight cauchy linear_product power_product derivative_counterexample "
    "letter_b lognormal_product most_additive most_ishigami most_nonlinear"
)


def _against_xargs(folder, n_runs):
    program = folder / "model.sh"
    program.write_text('#!/bin/sh\nsleep 0.01\necho "$1"\n')
    program.chmod(0o755)
    values = np.random.default_rng(0).random(n_runs).tolist()
    (folder / "design.csv").write_text(
        "run_id,a\n" + "".join(f"{i},{v}\n" for i, v in enumerate(values))
    )
    lines, options = (
        "\n".join(map(str, values)),
        {"cwd": folder, "check": True, "capture_output": True, "text": True},
    )

    def ours():
        for name in ("results.csv", "results.journal"):
            (folder / name).unlink(missing_ok=True)
        flags = "run design.csv --results results.csv --n-jobs 2 -- ./model.sh {a}"
        subprocess.run([sys.executable, "-m", "sensest.cli", *flags.split()], **options)

    def theirs():
        subprocess.run(
            [shutil.which("xargs"), "-P", "2", "-n", "1", program], input=lines, **options
        )

    ours_s, theirs_s = best_times(ours, theirs)
    row = {
        "runs": n_runs,
        "sensest run, s": ours_s,
        "xargs -P 2, s": theirs_s,
        "ratio": ours_s / theirs_s,
    }
    report("A program that takes 10 ms, with two jobs", [row])


def speed(quick):
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        _against_xargs(folder, 100 if quick else 2000)

        def study(n_base, **options):
            options |= {"distributions": [stats.norm()] * 6, "variance_reduction": False}
            return s.Sobol(lambda X: X[..., 0], n_base=n_base, random_state=0, **options)

        plain = best_time(study(1024, vectorized=False).fit)
        stored = best_time(study(1024, vectorized=False, journal=folder / "single.db").fit, 1)
        report(
            "A journal, one run at a time", [{"added to a run, ms": 1e3 * (stored - plain) / 8192}]
        )
        for n_base in (2**8, 2**11) if quick else (2**11, 2**14, 2**17):
            fitted = study(n_base, journal=folder / f"{n_base}.db").fit()
            seconds, n_runs = best_time(fitted.fit), fitted.n_evaluations_
            rows.append({"runs": n_runs, "s": seconds, "µs a run": 1e6 * seconds / n_runs})
        report("A fit whose runs are all in the journal", rows)


def _signs(measure, *data):
    with collect_warnings():
        try:
            findings = measure.fit(*data).findings_
        except RefusalError as error:
            findings = [error.finding]
    found = {(finding.code, finding.action) for finding in findings}
    return {kind for kind, sign in _SIGNS.items() if sign in found}


def _one_study(measure, problem, n_base, seed):
    """What a sound study draws, and whether spoilt outputs are noticed."""
    options = {"distributions": problem.distributions, "n_base": n_base, "random_state": seed}
    options |= {"sampler": ("sobol", "random")[seed % 2], "nan_policy": "omit"}
    with suppress(ValueError), collect_warnings():  # not every measure takes every problem
        read = measure("precomputed", **options)
        y = problem.function(design := read.make_design())
        found = _signs(measure(problem.function, **options)) | _signs(read, design, y)
        read.set_params(check_noise=False)
        for kind, order in ORDERS.items():
            wrong = y[order(len(y), np.random.default_rng(seed))]
            if any(sign.startswith("refused") for sign in _signs(read, design, wrong)):
                found.add(kind)
        return Counter(["fits", *found])
    return Counter()


def checks(quick):
    rows, seeds = [], range(1 if quick else 4)
    problems = [getattr(datasets, name)() for name in _PROBLEMS.split()]
    problems.append(datasets.gaussian_linear([1, 2, 0.5, 0], np.eye(4) / 2 + 0.5))
    for n_base in (16, 64, 512):
        tasks = (
            delayed(_one_study)(m, p, n_base, seed)
            for m in _MEASURES
            for p in problems
            for seed in seeds
        )
        counts = sum(Parallel(-1)(tasks), Counter())
        rows.append({"base points": n_base} | {k: counts[k] for k in ("fits", *_SIGNS, *ORDERS)})
    report("Fits of sound models that draw each finding, and spoilt ones that are refused", rows)


def _product(marginals):
    ratios = np.array([m.var() / m.mean() ** 2 for m in marginals])
    whole = np.prod(1 + ratios)
    return (
        (lambda X: X.prod(axis=1)),
        marginals,
        np.r_[ratios, ratios * whole / (1 + ratios)] / (whole - 1),
    )


def _sum(marginal):
    return (lambda X: X @ [3, 2, 1]), [marginal] * 3, np.tile([9, 4, 1], 2) / 14


def _event(probability):
    weights, limit = np.array([4, 3, 2, 1, 0.5]) / 5.5, stats.norm.isf(probability)
    both = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([-limit] * 2)
        for r in [*weights**2, *(1 - weights**2)]
    ]
    variances = np.r_[np.array(both[:5]) - probability**2, probability - np.array(both[5:])]
    return (
        (lambda X: X @ weights > limit),
        [stats.norm()] * 5,
        variances / (probability * (1 - probability)),
    )


def _covered(model, marginals, truth, sampler, n_base, seed):
    sobol = s.Sobol(
        model, distributions=marginals, n_base=n_base, sampler=sampler, random_state=seed
    )
    with collect_warnings():
        intervals = s.Bootstrap(sobol, n_resamples=100, random_state=seed).fit().intervals_
    low, high = np.c_[np.array(intervals["first_order"]), np.array(intervals["total_order"])]
    return (low <= truth) & (truth <= high)


def intervals(quick):
    wing = datasets.wing_weight()
    wing = (
        wing.function,
        wing.marginals,
        np.r_[wing.true_values["first_order"], wing.true_values["total_order"]],
    )
    cases = [
        (
            "product of four unequal lognormals",
            _product([stats.lognorm(v) for v in (0.9, 0.6, 0.3, 0.1)]),
            "random",
            256,
        ),
        ("product of four exponentials", _product([stats.expon()] * 4), "random", 512),
        ("sum of three lognormals", _sum(stats.lognorm(1)), "random", 512),
        ("product of three lognormals", _product([stats.lognorm(1)] * 3), "random", 512),
        ("product of three lognormals", _product([stats.lognorm(1)] * 3), "sobol", 512),
        (
            "product of lognormals of 2 and 1",
            _product([stats.lognorm(2), stats.lognorm(1)]),
            "sobol",
            1024,
        ),
        ("sum of three Student's t (5)", _sum(stats.t(5)), "random", 512),
        ("1% event", _event(0.01), "sobol", 512),
        ("10% event", _event(0.1), "random", 256),
        ("wing weight", wing, "sobol", 512),
        ("wing weight", wing, "sobol", 1024),
    ]
    rows, seeds = [], range(1000, 1004 if quick else 1100)
    for name, problem, sampler, n_base in cases:
        covered = np.mean(
            Parallel(-1)(delayed(_covered)(*problem, sampler, n_base, seed) for seed in seeds),
            axis=0,
        )
        rows.append(
            {
                "model": name,
                "sampler": sampler,
                "base points": n_base,
                "all indices": covered.mean(),
                "worst index": covered.min(),
            }
        )
    report("Coverage of 95% intervals", rows)
