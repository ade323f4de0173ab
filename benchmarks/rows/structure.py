"""What the check of the rows' structure finds, how often it cries wolf, and what it costs."""

import time
import warnings
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import sensest as s
from sensest.core import (
    GROUPING_CODES,
    collect_warnings,
    examine,
    informatively_missing_columns,
    read_sample,
)
from sensest.inference._pairs import dependent_pairs, xi_noise

from .._tools import report, uniform_table

SIZES = (8, 12, 16, 25, 32, 50, 64, 100, 128, 256, 500, 1024, 2048, 5000)
WIDTHS = (2, 3, 4, 5, 8, 12, 20, 50)
SCRAMBLED = 0.75


def _halton(rng, n, d):
    return qmc.Halton(d, scramble=rng.random() < SCRAMBLED, seed=rng).random(n + 1)[1:]


def _sobol(rng, n, d):
    scramble = bool(rng.random() < SCRAMBLED)  # a plain sequence loses its first point, which is 0
    with warnings.catch_warnings(action="ignore"):  # n need not be a power of two
        return qmc.Sobol(d, scramble=scramble, seed=rng).random(n + 1 - scramble)[-n:]


def _correlate(rng, U):
    rho = rng.choice([0.5, 0.8, 0.95, 0.99])
    Z = ndtri(U)
    Z[:, 1:] = rho * Z[:, :1] + np.sqrt(1 - rho**2) * Z[:, 1:]
    return ndtr(Z)


def _levels(rng, U):
    counts = rng.choice([2, 3, 4, 5, 10, 30], U.shape[1] if rng.random() < 0.5 else 1)
    return np.floor(U ** rng.choice([1, 1, 3]) * counts)


def _dummies(rng, U):
    parts = [np.eye(k)[(u * k).astype(int)] for u in U.T[:2] for k in [rng.integers(3, 9)]]
    return np.column_stack([*parts[: rng.integers(1, 3)], U[:, 2:]])


def _derived(rng, U):
    a, b = np.floor(U[:, :2] * rng.choice([4, 5, 12, 24])).T
    made = np.array([a + b, a * b, (a - a.mean()) ** 2, np.sin(a / 4), 1.8 * a + 32, abs(a - b)])
    return np.column_stack([a, b, *made[rng.permutation(6)[:2]], U[:, 4:]])


ROWS = {
    "random": lambda rng, n, d: rng.random((n, d)),
    "Latin hypercube": lambda rng, n, d: qmc.LatinHypercube(d, seed=rng).random(n),
    "Sobol'": _sobol,
    "Halton": _halton,
}
INPUTS = {
    "continuous": lambda rng, U: U,
    "rounded": lambda rng, U: ndtri(U).round(rng.integers(1, 4)),
    "discrete": _levels,
    "half discrete": lambda rng, U: np.where(np.arange(U.shape[1]) % 2, _levels(rng, U), U),
    "mostly 0": lambda rng, U: np.maximum(U - rng.choice([0.5, 0.8, 0.95]), 0),
    "correlated": _correlate,
    "correlated and discrete": lambda rng, U: _levels(rng, _correlate(rng, U)),
    "dummies": _dummies,
    "computed from others": _derived,
}
OUTPUTS = (
    lambda rng, z: z,
    lambda rng, z: np.exp(2 * z),
    lambda rng, z: np.maximum(z, 0),
    lambda rng, z: (z > 0) * (100 + z),
    lambda rng, z: z.clip(-1, 1),
    lambda rng, z: np.minimum(95 + 5 * z, 99),
    lambda rng, z: rng.poisson(np.exp(z.clip(max=4) + rng.integers(4))),
    lambda rng, z: np.round(2 * z),
    lambda rng, z: np.sign(z),
    lambda rng, z: np.column_stack([z, z + rng.normal(size=len(z))]).clip(min=-1),
)


def _response(rng, X):
    a, b = ((x - x.mean()) / (x.std() or 1) for x in X.T[rng.permutation(X.shape[1])[:2]])
    z = (a + b / 2, a * b, np.sin(3 * a) + b**2, a)[rng.integers(4)]
    z = z + rng.choice([0, 0.1, 1]) * rng.normal(size=len(z))
    return OUTPUTS[rng.integers(len(OUTPUTS))](rng, (z - z.mean()) / (z.std() or 1))


def plain_sample(rng, rows, inputs):
    """A sample of any size with no structure, and one of many kinds of output."""
    X = INPUTS[inputs](rng, ROWS[rows](rng, rng.choice(SIZES), rng.choice(WIDTHS)))
    return X, _response(rng, X)


def _pooled(rng, X, y):
    batch = np.sort(rng.integers(rng.integers(2, 6), size=len(X)))
    scales = [x.std() if len(np.unique(x)) == len(x) else 0 for x in X.T]
    X = X + rng.normal(size=(5, X.shape[1]))[batch] * scales
    return X, _response(rng, X)


def _with_gaps(rng, X, y):
    return np.where(rng.random(X.shape) < rng.choice([0.01, 0.1, 0.4]), np.nan, X), y


def _in_order(X, y, *keys):
    order = np.lexsort(keys[::-1])
    return X[order], y[order]


CHANGES = {
    "sorted by y": lambda rng, X, y: _in_order(X, y, y.reshape(len(y), -1)[:, 0]),
    "sorted by one input": lambda rng, X, y: _in_order(X, y, X[:, 0]),
    "sorted by every input": lambda rng, X, y: _in_order(X, y, *X.T),
    "pooled from 2 to 5 shifted samples": _pooled,
    "with gaps at random": _with_gaps,
}


def _model(rng, X, noise=0.1):
    return X, 3 * X[:, 0] + X[:, 1] + noise * rng.normal(size=len(X))


def replicates(rng, n_points=30, n_runs=20, n_inputs=5):
    """X, y and the groups, as do the other cases."""
    groups = np.arange(n_points).repeat(n_runs)
    return *_model(rng, rng.random((n_points, n_inputs))[groups], 0.13), groups


def logged_runs(rng, n_inputs=5):
    steps = rng.integers(5, 51, 60)
    groups, step = np.arange(60).repeat(steps), np.concatenate([np.arange(k) for k in steps])
    X, y = _model(rng, rng.integers(4 + np.arange(n_inputs) % 2, size=(60, n_inputs))[groups])
    return np.column_stack([X, step]), y + rng.normal(size=60)[groups] + step / 50, groups


def subjects(rng, n_columns=200, spread=1.0, n_subjects=50, n_visits=20):
    groups = np.arange(n_subjects).repeat(n_visits)
    effects = spread * rng.normal(size=(n_subjects, n_columns + 1))
    Z = effects[groups] + rng.normal(size=(len(groups), n_columns + 1))
    return Z[:, 1:], Z[:, 0], groups


def series(rng, n_columns=200, rho=0.95, n=1000):
    Z = lfilter([1], [1, -rho], rng.normal(size=(n + 100, n_columns + 1)), axis=0)[100:]
    return Z[:, 1:], Z[:, 0], np.arange(n) * 10 // n


def one_at_a_time(rng, n_inputs=5, n_moves=20):
    moved = np.eye(n_inputs, dtype=bool).repeat(n_moves, axis=0)
    base = rng.random(n_inputs)
    return *_model(rng, np.vstack([base, np.where(moved, rng.random(moved.shape), base)]), 0), None


def blocks(rng, kind, n_inputs=5, n_blocks=64, levels=None):
    A, B = rng.random((2, n_blocks, 1, n_inputs))
    one = np.eye(n_inputs + 1, n_inputs, -1, dtype=bool)
    if levels:
        A, B = np.floor(A * levels), np.floor(B * levels)
    if kind == "morris":
        moved = np.array([rng.permutation(one.cumsum(axis=0), axis=1) for _ in A])
        X = np.where(moved, (A + levels // 2) % levels if levels else B, A)
    elif kind == "saltelli":
        X = np.concatenate([np.where(one, B, A), B], axis=1)
    else:
        X = np.where(one, B if kind == "radial" else A + 1e-6, A)
    return *_model(rng, X.reshape(-1, n_inputs), 0), np.arange(n_blocks).repeat(X.shape[1])


def search_curves(rng, n_inputs=5, n_runs=257, transform=np.asarray):
    """Extended FAST: each input in turn has a high frequency, and the others low ones."""
    fast, angles = (n_runs - 1) // 8, 2 * np.pi * np.arange(n_runs)[:, None] / n_runs
    slow = np.linspace(1, max(fast // 8, 1), n_inputs - 1).astype(int)
    curves = [angles * np.insert(slow, j, fast) + 2 * np.pi * rng.random() for j in range(n_inputs)]
    return *_model(rng, transform(0.5 + np.arcsin(np.sin(np.vstack(curves))) / np.pi), 0), None


def composite(rng, n_inputs=4, reach=2.0):
    corners, star = list(product([-1, 1], repeat=n_inputs)), reach * np.eye(n_inputs)
    return *_model(rng, 5 + np.vstack([corners, star, -star, np.zeros((3, n_inputs))])), None


def box_behnken(rng):
    edges = [a * u + b * v for u, v in combinations(np.eye(4), 2) for a in (-1, 1) for b in (-1, 1)]
    return *_model(rng, np.vstack([edges, np.zeros((3, 4))])), None


def grid(rng, n_dropped=0):
    X = np.indices((5,) * 4).reshape(4, -1).T / 4
    return *_model(rng, np.delete(X, rng.permutation(625)[:n_dropped], axis=0), 0), None


def failed_runs(rng, code=-9999, n_outputs=1, offset=0):
    X, y = _model(rng, rng.random((500, 5)))
    outputs = offset + np.column_stack([y, np.exp(X[:, 2]), 100 * X[:, 3]])[:, :n_outputs]
    return X, np.where(X[:, 4:] > 0.9, code, outputs), None


def telling_gaps(rng):
    X, y = _model(rng, rng.random((500, 5)))
    X[rng.random(500) < X[:, 0] ** 2 / 2, 3] = np.nan
    return X, y, None


def shuffled(make):
    def case(rng):
        X, y, groups = make(rng)
        rows = rng.permutation(len(X))
        return X[rows], y[rows], None if groups is None else groups[rows]

    return case


def with_a_run(make):
    def case(rng):
        X = make(rng)[0]
        return *_model(rng, np.vstack([X, rng.random(X.shape[1])]), 0), None

    return case


def numbered(make, *extras):
    def case(rng):
        X, y, groups = make(rng)
        rows = np.arange(len(X))
        columns = {"run": rows, "seed": rng.integers(2**31, size=len(X)), "replicate": rows % 20}
        return np.column_stack([*(columns[name] for name in extras), X]), y, groups

    return case


#: How each case is made, and the code of its finding. Any grouping serves for another.
CASES = {
    "30 points run 20 times": (replicates, "replicates"),
    "the same, shuffled": (shuffled(replicates), "replicates"),
    "the same, numbered and seeded": (
        numbered(replicates, "run", "seed", "replicate"),
        "replicates",
    ),
    "10 points of 2 inputs run 20 times": (
        partial(replicates, n_points=10, n_inputs=2),
        "replicates",
    ),
    "5,000 points run twice, shuffled": (
        shuffled(partial(replicates, n_points=5000, n_runs=2)),
        "replicates",
    ),
    "60 logged runs of 5 inputs on 4 or 5 levels": (logged_runs, "blocks"),
    "the same, of 3 inputs": (partial(logged_runs, n_inputs=3), "blocks"),
    "the same, of 5 inputs, shuffled": (shuffled(logged_runs), "replicates"),
    "50 subjects of 20 rows, 200 columns": (subjects, "series"),
    "the same, with a subject effect of 20%": (partial(subjects, spread=0.5), "series"),
    "300 subjects of 3 rows, 5 columns": (
        partial(subjects, n_columns=5, n_subjects=300, n_visits=3),
        "series",
    ),
    "AR(0.95), 1,000 rows, 200 columns": (series, "series"),
    "AR(0.95), 200 rows, 5 columns": (partial(series, n_columns=5, n=200), "series"),
    "AR(0.5), 1,000 rows, 5 columns": (partial(series, n_columns=5, rho=0.5), "series"),
    "random walks, 1,000 rows, 5 columns": (partial(series, n_columns=5, rho=1), "series"),
    "random walks, 80 rows, 40 columns": (partial(series, n_columns=40, rho=1, n=80), "series"),
    "one at a time, 5 inputs": (one_at_a_time, "design"),
    "the same, numbered and shuffled": (shuffled(numbered(one_at_a_time, "run")), "design"),
    "one at a time, 2 moves of 5 inputs": (partial(one_at_a_time, n_moves=2), "design"),
    "one at a time, 2 moves of 200 inputs": (
        partial(one_at_a_time, n_inputs=200, n_moves=2),
        "design",
    ),
    "Saltelli, 5 inputs": (partial(blocks, kind="saltelli"), "blocks"),
    "Saltelli, 5 inputs, shuffled": (shuffled(partial(blocks, kind="saltelli")), "blocks"),
    "Saltelli, 3 inputs": (partial(blocks, kind="saltelli", n_inputs=3), "blocks"),
    "Saltelli, 60 inputs": (partial(blocks, kind="saltelli", n_inputs=60), "blocks"),
    "Saltelli, 8 inputs on 4 levels": (
        partial(blocks, kind="saltelli", n_inputs=8, levels=4),
        "blocks",
    ),
    "radial": (partial(blocks, kind="radial", n_blocks=20), "blocks"),
    "finite differences": (partial(blocks, kind="differences"), "blocks"),
    "Morris, 10 trajectories on 4 levels": (
        partial(blocks, kind="morris", n_blocks=10, levels=4),
        "blocks",
    ),
    "the same, of 60 inputs": (
        partial(blocks, kind="morris", n_inputs=60, n_blocks=10, levels=4),
        "blocks",
    ),
    "FAST": (search_curves, "design"),
    "the same, of 8 normal inputs, numbered": (
        numbered(partial(search_curves, n_inputs=8, n_runs=65, transform=ndtri), "run"),
        "design",
    ),
    "central composite": (composite, "design"),
    "the same, face-centred, of 3 inputs": (partial(composite, n_inputs=3, reach=1), "design"),
    "Box-Behnken": (box_behnken, "design"),
    "a 5⁴ grid": (grid, "grid"),
    "the same, less one row": (partial(grid, n_dropped=1), "grid"),
    "the same, less 60 rows, numbered": (numbered(partial(grid, n_dropped=60), "run"), "grid"),
    "the same, with a run off the grid": (with_a_run(grid), "grid"),
    "failed runs as -9999": (failed_runs, "failure_code"),
    "failed runs as 1e30": (partial(failed_runs, code=1e30), "failure_code"),
    "failed runs as -1 in every output": (
        partial(failed_runs, code=-1, n_outputs=3),
        "failure_code",
    ),
    "the same, among values of both signs": (
        partial(failed_runs, code=-1, n_outputs=3, offset=-2),
        "failure_code",
    ),
    "gaps that depend on a driver": (telling_gaps, "linked_gaps"),
}


def examined(X, y, groups=None):
    """The sample as it is analysed, and the codes of all that some estimator acts on."""
    with collect_warnings() as found:
        sample = examine(read_sample(X, y, groups=groups), "omit")
    codes = {finding.code for finding in found}
    if sample.layout is not None and (sample.layout.is_sweep or sample.layout.code == "design"):
        codes.add(sample.layout.code)
    if informatively_missing_columns(sample):
        codes.add("linked_gaps")
    return sample, codes


def is_acted_on(X, y, groups=None):
    return bool(examined(X, y, groups)[1])


def is_found(code, codes):
    return bool(codes & GROUPING_CODES) if code in GROUPING_CODES else code in codes


def _false_alarms(n_samples):
    rng, rows = np.random.default_rng(1), []
    for inputs in INPUTS:
        rates = {
            kind: np.mean([is_acted_on(*plain_sample(rng, kind, inputs)) for _ in range(n_samples)])
            for kind in ROWS
        }
        rows.append({"inputs": inputs} | {kind: f"{rate:.1%}" for kind, rate in rates.items()})
    report(f"Plain samples that are acted on, of {n_samples:,} in each cell", rows)
    rows = []
    for name, change in CHANGES.items():
        kinds = list(INPUTS) * (n_samples // 4)
        samples = (change(rng, *plain_sample(rng, "random", inputs)) for inputs in kinds)
        rate = np.mean([is_acted_on(*one) for one in samples])
        rows.append({"rows": name, "acted on": f"{rate:.1%}"})
    report(f"Rearranged random samples that are acted on, of {len(kinds):,} in each row", rows)


def _detections(n_samples):
    rng, rows = np.random.default_rng(2), []
    for name, (make, code) in CASES.items():
        named, left = [], []
        for X, y, groups in (make(rng) for _ in range(n_samples)):
            named.append(is_found(code, examined(X, y)[1]))
            left += [] if groups is None else [is_acted_on(X, y, groups)]
        rest = f"{np.mean(left):.0%}" if left else ""
        rows.append({"rows": name, "found": f"{np.mean(named):.0%}", "found with groups": rest})
    report(f"Structure that is there, in {n_samples} samples each", rows)


def _dependence(n_samples):
    rng, rows = np.random.default_rng(3), []
    for n_points, n_runs in ((30, 1), (30, 20), (100, 1), (2000, 1)):
        row = {"points": n_points, "runs of each": n_runs}
        groups = np.arange(n_points).repeat(n_runs)
        for rho in (0, 0.3, 0.7):
            noted = []
            for _ in range(n_samples):
                X = rng.normal(size=(n_points, 5))
                X[:, 1] = rho * X[:, 0] + np.sqrt(1 - rho**2) * X[:, 1]
                sample = read_sample(X[groups], groups, groups=groups)
                noted.append(len(dependent_pairs(sample, list(range(5)), rng)) > 0)
            row[f"correlation {rho}"] = f"{np.mean(noted):.0%}"
        rows.append(row)
    report(f"Notes that two of five inputs are dependent, in {n_samples} samples each", rows)
    rows = []
    for n in (30, 100, 500, 2000):
        X, y = rng.random((n, 20 * n_samples)), rng.random(n)
        spread = s.CramerVonMises().fit(X, y).importances_.std()
        rows.append({"rows": n, "limit over standard error": xi_noise(n) / spread})
    report("The limit on Chatterjee's xi between independent inputs", rows)


def _cost(repeats):
    rows = []
    for (n, d), levels in product(((2048, 8), (1000, 2000), (65536, 32)), (None, 5)):
        X, y = uniform_table(n, d)
        X = np.floor(X * levels) if levels else X
        sample, times = read_sample(X, y), []
        for _ in range(repeats * (10 if X.size < 1e5 else 1)):
            start = time.process_time()
            s.Kuiper().fit(X, y)
            middle = time.process_time()
            examine(sample, "raise")
            times.append((middle - start, time.process_time() - middle))
        fit, check = np.min(times, axis=0)
        inputs = f"on {levels} levels" if levels else "continuous"
        rows.append(
            {"X": f"{n:,} x {d:,}", "inputs": inputs, "added": f"{check / (fit - check):.1%}"}
        )
    report("Processor time that the checks add to a fit of Kuiper", rows)


def _aliased_columns(rows, seed):
    """Whether a test calls some input of a plain sample aliased, and one that has an effect."""
    rng = np.random.default_rng(seed)
    X = ROWS[rows](rng, rng.choice([64, 128, 256, 1000]), rng.choice([3, 5, 10, 20]))
    active = rng.permutation(X.shape[1])[:3]
    a, b, c = np.sqrt(12) * (X[:, active].T - 0.5)
    z = (a + b / 2 + c / 4, a * b + c, np.sin(3 * a) + b**2 + c / 2)[rng.integers(3)]
    z = z + rng.choice([0, 0.1, 1]) * rng.normal(size=len(z))
    y = OUTPUTS[rng.integers(len(OUTPUTS))](rng, z / z.std())
    with warnings.catch_warnings(action="ignore"):
        findings = s.PermutationTest(s.Kuiper(), random_state=0).fit(X, y).findings_
    named = {column for f in findings if f.code == "aliasing" for column in f.columns}
    return bool(named), any(f"x{j}" in named for j in active)


def aliasing(quick=False):
    seeds, rows = range(5 if quick else 300), []
    for kind in ("Latin hypercube", "Sobol'", "Halton"):
        some, active = np.mean([_aliased_columns(kind, seed) for seed in seeds], axis=0)
        rows.append(
            {"rows": kind, "some input": f"{some:.1%}", "an input with an effect": f"{active:.1%}"}
        )
    report(f"Plain samples with an input that is called aliased, of {len(seeds)}", rows)


def run(quick=False):
    _false_alarms(20 if quick else 500)
    _detections(3 if quick else 50)
    _dependence(3 if quick else 50)
    _cost(1 if quick else 5)


if __name__ == "__main__":
    run()
