"""`SurrogateAssisted` beside the plain measures and the peers: errors, intervals and time."""

import sys
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from sklearn.datasets import make_friedman1
from threadpoolctl import threadpool_limits

import sensest as s
from sensest.core import Variable, read_sample
from sensest.inference import emulator_for

from .._tools import best_times, peak_memory, report, salib_problem, with_summary
from .models import model

MODELS = (
    *("Ishigami", "WingWeight", "Piston", "Borehole", "DampedOscillator", "RobotArm"),
    *("g-function", "steps", "floor", "noisy Friedman", "uneven noise"),
)
#: No constant was chosen on these.
FURTHER = ("OTLCircuit", "Sulfur", "Flood", "Dette8D", "Portfolio3D", "Piston ceiling")
SMOOTH = ("Ishigami", "WingWeight", "Piston", "Borehole")
MEASURES = (
    *(s.Delta, s.KolmogorovSmirnov, s.Kuiper),
    *(s.CorrelationRatio, s.Wasserstein, s.ValueOfInformation),
)


def truth(name, n=2**16, n_nodes=48):
    """Each measure by its definition, from n runs at each of some values of each input.

    The decision is whether to gain y less its mean, and its value is in deviations of y.
    """
    problem, k = model(name), len(model(name).inputs)
    law = s.Nataf(problem.marginals)
    X = np.vstack([law.sample(n // 2, random_state=seed) for seed in (0, 1)])
    whole = np.sort(problem.function(law.sample(8 * n, random_state=2)))
    # The nodes lie closer in the tails, where an unbounded input moves y most.
    edges = (1 - np.cos(np.pi * np.arange(n_nodes + 1) / n_nodes)) / 2
    weights, found = np.diff(edges), []
    for j in range(k):
        values = problem.marginals[j].ppf(edges[:-1] + weights / 2)
        given = np.array([problem.function(np.where(np.arange(k) == j, x, X)) for x in values])
        found.append(_by_definition(given, weights, whole))
    return np.transpose(found), whole.mean(), whole.std()


def _by_definition(given, weights, whole, n_cells=512):
    cuts = whole[:: len(whole) // n_cells][1:]
    halves = np.sort(given.reshape(len(given), 2, -1))
    cdfs = np.apply_along_axis(np.searchsorted, 2, halves, cuts, "right") / halves.shape[2]
    shifts = np.pad(cdfs - np.tensordot(weights, cdfs, 1), [(0, 0), (0, 0), (1, 1)])
    # One half of the runs says where the density is higher, and the other by how much. That errs
    # low at any width of the cells, so the highest counts.
    by_width = (np.diff(shifts[..., ::width]) for width in (1, 2, 4, 8, 16, 32, 64))
    delta = max(weights @ np.sum(own * np.sign(own[:, ::-1]), axis=(1, 2)) / 4 for own in by_width)
    shift, means = shifts.mean(axis=1), given.mean(axis=1)
    effects, quantiles = means - weights @ means, whole.reshape(given.shape[1], -1).mean(axis=1)
    return [
        delta,
        weights @ np.abs(shift).max(axis=1),
        weights @ np.ptp(shift, axis=1),
        weights @ effects**2 / whole.var(),
        weights @ ((np.sort(given) - quantiles) ** 2).mean(axis=1) / (2 * whole.var()),
        weights @ np.maximum(effects, 0) / whole.std(),
    ]


class _ValueBeyond(s.ValueOfInformation):
    """Of a standardised y, so that it can share the other measures' surrogate of y itself."""

    def __init__(self, mean=0.0, deviation=1.0, **options):
        super().__init__(**options)
        self.mean, self.deviation = mean, deviation

    def _targets(self, outputs):
        gain = Variable((outputs.variables[0].values - self.mean) / self.deviation)
        return super()._targets(replace(outputs, variables=[gain]))


def _peers(X, y):
    """SALib's and jaxgsa's delta. Both get ranks, which suit them far better than heavy tails."""
    from SALib.analyze import delta

    U, ranks = (stats.rankdata(v, axis=0) / (len(y) + 1) for v in (X, y))
    scores, k = stats.norm.ppf(ranks), X.shape[1]
    found = delta.analyze(salib_problem(k), U, scores, num_resamples=10, seed=1)
    salib = found["delta_balanced" if "delta" not in found else "delta"]
    if sys.version_info < (3, 12):
        return [salib, np.full(k, np.nan)]
    import jaxgsa

    from ..peers import their_delta

    return [salib, their_delta(jaxgsa, U, scores)]


@threadpool_limits.wrap(1)
def fit_all(name, n, seed, known, scale, with_intervals, with_peers=False):
    """By measure, the plain and the assisted estimates; delta's two intervals; the peers' delta."""
    problem = model(name)
    X, y = problem.runs(n, seed, "lhs" if known else "random")
    kinds = *MEASURES[:-1], partial(_ValueBeyond, *scale)
    with warnings.catch_warnings(action="ignore"):
        shared = (
            emulator_for(read_sample(X, y), problem.marginals if known else None, seed, "raise")
            or "auto"
        )
        pairs = [(kind(), s.SurrogateAssisted(kind(), model=shared)) for kind in kinds]
        estimates = [[each.fit(X, y).importances_ for each in pair] for pair in pairs]
        ends = peers = np.full((2, X.shape[1]), np.nan)
        if with_intervals:
            wrapped = (s.Bootstrap(each, n_resamples=100, random_state=seed) for each in pairs[0])
            ends = [each.fit(X, y).confidence_interval_ for each in wrapped]
        if with_peers:
            peers = _peers(X, y)
    return np.array(estimates), np.array(ends), np.array(peers)


def _rms(errors, axis):
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def study(names, truths, n, seeds, known=True, with_intervals=False, with_peers=False):
    ratios, intervals, covered = [], [], []
    for name in names:
        true, *scale = truths[name]
        options = known, scale, with_intervals, with_peers
        done = Parallel(-1)(delayed(fit_all)(name, n, seed, *options) for seed in seeds)
        estimates, ends, peers = map(np.array, zip(*done, strict=True))
        plain, assisted = _rms(estimates - true[:, None], (0, 3)).T
        row = {"model": name, "plain": plain[0], "assisted": assisted[0]}
        if with_peers:
            row |= dict(zip(("SALib", "jaxgsa"), _rms(peers - true[0], (0, 2)), strict=True))
        ratios.append(
            row | dict(zip((m.__name__ for m in MEASURES), plain / assisted, strict=True))
        )
        if with_intervals:
            low, high = ends.transpose(2, 1, 0, 3)
            # The reference itself errs by this much.
            hits = (low[1] - 5e-4 <= true[0]) & (true[0] <= high[1] + 5e-4)
            covered += hits.ravel().tolist()
            widths = np.mean(high - low, axis=(1, 2))
            row = {"model": name, "covered": f"{hits.mean():.0%}", "width": widths[1]}
            intervals.append(row | {"over the plain width": widths[1] / widths[0]})
    title = f"{n} runs, with {'known' if known else 'learned'} marginals"
    columns = [kind.__name__ for kind in MEASURES]
    report(f"Delta's error, and plain over assisted error: {title}", with_summary(ratios, columns))
    if with_intervals:
        last = dict.fromkeys(intervals[0], "") | {
            "model": "all",
            "covered": f"{np.mean(covered):.1%}",
        }
        report(f"Delta's 95% intervals: {title}", [*intervals, last])


def run(quick):
    names = (*MODELS[:1], *FURTHER[:1]) if quick else (*MODELS, *FURTHER)
    found = Parallel(-1)(delayed(truth)(name, 2**11 if quick else 2**16) for name in names)
    truths, seeds = dict(zip(names, found, strict=True)), range(1 if quick else 10)
    models, further = ([name for name in own if name in truths] for own in (MODELS, FURTHER))
    study(models, truths, 100, seeds, with_intervals=True, with_peers=True)
    study(models, truths, 300, seeds)
    study(further, truths, 100, seeds, with_intervals=True)
    study(models, truths, 100, seeds, known=False, with_intervals=True)


@threadpool_limits.wrap(1)
def speed(quick):
    rows, wing, n = [], model("WingWeight"), 100 if quick else 300
    cases = {
        "wing weight": (wing.runs(n, 0), wing.marginals),
        "Friedman's with noise": (make_friedman1(n, 8, noise=1, random_state=0), None),
    }
    for name, (runs, marginals) in cases.items():
        assisted = s.SurrogateAssisted(s.Delta(), distributions=marginals)
        fits = s.Sobol(distributions=marginals), assisted, s.Bootstrap(assisted)
        sobol, bare, whole = best_times(*(partial(each.fit, *runs) for each in fits), repeats=2)
        row = {"model": name, "Sobol, s": sobol, "assisted over Sobol": bare / sobol}
        row["with intervals over Sobol"] = whole / sobol
        rows.append(row | {"MB": peak_memory(partial(fits[-1].fit, *runs))})
    report(f"{n} runs, on one thread", rows)
