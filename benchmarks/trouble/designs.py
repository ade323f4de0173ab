"""Models and outputs that mislead a design: noise, wrong orders, jumps, tails and failure codes."""

import heapq
from functools import partial

import numpy as np
from scipy import stats

import sensest as s
from sensest.core import RefusalError

UNIFORM, NORMAL = stats.uniform(), stats.norm()
_BY_VARIANCE = (s.Sobol, s.SobolDecomposition, s.ShapleyEffects)


def _options(rng, laws, powers=(6, 11)):
    return {
        "distributions": laws,
        "n_base": 2 ** int(rng.integers(*powers)),
        "sampler": str(rng.choice(["sobol", "sobol", "random", "lhs"])),
        "random_state": int(rng.integers(2**31)),
    }


def _pick(rng, items):
    return items[rng.integers(len(items))]


def _covers(measure, truth, *data, name="importances"):
    result = s.Bootstrap(measure, n_resamples=60, random_state=0).fit(*data)
    low, high = result.intervals_[name]
    return (low <= truth + 1e-9) & (truth - 1e-9 <= high)


def _additive(rng):
    """A model of uniform inputs of which the last is unused, and each input's variance."""
    slopes = np.r_[rng.uniform(0.3, 2, rng.integers(2, 5)), 0]
    powers = rng.integers(1, 4, len(slopes))
    variances = slopes**2 * (1 / (2 * powers + 1) - 1 / (powers + 1) ** 2)
    return (lambda X: X**powers @ slopes), variances


def _with_noise(rng, function, variance):
    """Normal noise, skewed noise, noise that grows with an input, or a rare glitch."""
    draw = _pick(
        rng,
        [
            lambda X: rng.normal(size=len(X)),
            lambda X: rng.exponential(size=len(X)) - 1,
            lambda X: np.sqrt(3) * X[:, 0] * rng.normal(size=len(X)),
            lambda X: ((rng.random(len(X)) < 0.1) - 0.1) / 0.3,
        ],
    )
    return lambda X: function(X) + np.sqrt(variance) * draw(X)


def _noisy(rng):
    function, variances = _additive(rng)
    noise = variances.sum() * 10 ** rng.uniform(-2, 0.2)
    return _with_noise(rng, function, noise), variances / (variances.sum() + noise)


def noise(rng):
    model, truth = _noisy(rng)
    return _covers(_pick(rng, _BY_VARIANCE)(model, **_options(rng, [UNIFORM] * len(truth))), truth)


def noise_made_elsewhere(rng):
    model, truth = _noisy(rng)
    measure = _pick(rng, _BY_VARIANCE)("precomputed", **_options(rng, [UNIFORM] * len(truth)))
    design = measure.make_design()
    return _covers(measure, truth, design, model(design))


def noise_in_morris(rng):
    slopes = np.r_[rng.uniform(-2, 2, 3), 0]
    model = _with_noise(rng, lambda X: X @ slopes, 10 ** rng.uniform(-3, -0.5))
    measure = s.Morris(model, **_options(rng, [UNIFORM] * 4, (4, 9)))
    if rng.random() < 0.5:
        return _covers(measure, np.abs(slopes))
    design = measure.make_design()
    return _covers(measure.set_params(model="precomputed"), np.abs(slopes), design, model(design))


def noise_until_converged(rng):
    """A study that does not call itself converged withholds its numbers."""
    model, truth = _noisy(rng)
    tol, laws = rng.uniform(0.02, 0.06), [UNIFORM] * len(truth)
    result = s.run_until_converged(s.Sobol("precomputed"), model, laws, tol=tol, random_state=rng)
    return np.abs(result.importances[-1] - truth) <= 2 * tol if result.converged else None


def finishing_order(n_runs, rng, n_workers=4, spread=0.5):
    """The runs in the order in which they end, if their durations are lognormal."""
    free, ends = [0.0] * n_workers, []
    for duration in rng.lognormal(0, spread, n_runs):
        ends.append(heapq.heappop(free) + duration)
        heapq.heappush(free, ends[-1])
    return np.argsort(ends)


ORDERS = {
    "shuffled": lambda n, rng: rng.permutation(n),
    "shifted": lambda n, rng: np.roll(np.arange(n), rng.choice([-3, -2, -1, 1, 2, 3])),
    "sorted as text": lambda n, rng: np.argsort((np.arange(n) + rng.integers(2)).astype(str)),
    "as workers finish": lambda n, rng: finishing_order(
        n, rng, rng.integers(2, 9), rng.uniform(0.2, 1)
    ),
}


def wrong_order(order, rng):
    function, variances = _additive(rng)
    measure = _pick(rng, _BY_VARIANCE)("precomputed", **_options(rng, [UNIFORM] * len(variances)))
    design = measure.make_design()
    outputs = function(design)[order(len(design), rng)]
    return _covers(measure, variances / variances.sum(), design, outputs)


def between_levels(rng):
    """An effect that lies in a tail, or between the levels of a grid."""
    if rng.random() < 0.5:
        start = rng.uniform(1.2, 1.6)
        laws, effect = [NORMAL] * 2, lambda b: 30 * np.maximum(b - start, 0)
    else:
        periods = 3 * rng.integers(1, 4)
        laws, effect = [UNIFORM] * 2, lambda b: 5 * np.sin(periods * np.pi * b) ** 2
    morris = s.Morris(lambda X: X[:, 0] + effect(X[:, 1]), **_options(rng, laws, (5, 9)))
    many = s.Morris(morris.model, distributions=laws, n_base=2**16, random_state=0).fit()
    return _covers(morris, many.mu_star_)


def _bounds_hold(model, options):
    """Against `Sobol` on many runs."""
    low, high = (
        s.Bootstrap(s.DGSM(model, **options), n_resamples=60, random_state=0).fit().intervals_[name]
        for name in ("lower_bound", "upper_bound")
    )
    truth = s.Sobol(model, **options | {"n_base": 2**13, "sampler": "sobol"}).fit().total_order_
    return (low.low <= truth + 0.01) & (truth - 0.01 <= high.high)


def jump(rng):
    law = _pick(rng, [UNIFORM, NORMAL])
    limit, height = law.ppf(rng.uniform(0.1, 0.9)), law.std() * 10 ** rng.uniform(-0.7, 1)
    weights, slope, product = _pick(rng, [[0, 1, 0], [0, 0.5, 0.5]]), *rng.integers(2, size=2)

    def model(X):
        smooth = X[:, 0] + slope * X[:, 1] + product * X[:, 0] * X[:, 1]
        return smooth + height * (X @ weights > limit)

    return _bounds_hold(model, _options(rng, [law] * 3))


def few_digits(rng):
    """Right if the mean squared derivatives are within 3% of the largest."""
    slopes, offset = rng.uniform(0.1, 2, 3), 10 ** rng.uniform(-1, 3)
    form = f"%.{rng.integers(4, 10)}{rng.choice(['g', 'f'])}"
    dgsm = s.DGSM(
        lambda X: np.char.mod(form, offset + X @ slopes).astype(float),
        **_options(rng, [_pick(rng, [UNIFORM, NORMAL])] * 3),
    )
    return np.abs(dgsm.fit().nu_ - slopes**2) < 0.03 * slopes.max() ** 2


def noise_in_derivatives(rng):
    slopes = np.r_[rng.uniform(0.3, 2, 2), 0]
    model = _with_noise(rng, lambda X: X @ slopes, 10 ** rng.uniform(-11, 0))
    dgsm = s.DGSM(model, **_options(rng, [UNIFORM] * 3))
    if rng.random() < 0.5:
        return np.abs(dgsm.fit().nu_ - slopes**2) < 0.03 * slopes.max() ** 2
    design = dgsm.make_design()
    return _covers(
        dgsm.set_params(model="precomputed"), slopes**2, design, model(design), name="nu"
    )


def correlated(rng):
    rho = rng.uniform(0.4, 0.95) * rng.choice([-1, 1])
    X = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], rng.integers(100, 2000))
    _pick(rng, [s.DGSM, s.Morris, s.SobolDecomposition])(lambda X: X @ [2, 1], n_base=64).fit(X)
    return False


def heavy_tail(rng):
    """The exponential of a sum of normals, whose logarithm has a deviation of 1 to 2.5."""
    weights = rng.uniform(0.15, 1, rng.integers(2, 5))
    weights *= rng.uniform(1, 2.5) / np.linalg.norm(weights)
    ratios, whole = np.expm1(weights**2), np.exp(weights @ weights)
    sobol = s.Sobol(
        lambda X: np.exp(X @ weights), **_options(rng, [NORMAL] * len(weights), (7, 13))
    )
    intervals = s.Bootstrap(sobol, n_resamples=60, random_state=0).fit().intervals_
    low, high = np.c_[np.array(intervals["first_order"]), np.array(intervals["total_order"])]
    truth = np.r_[ratios, ratios * whole / (1 + ratios)] / (whole - 1)
    return (low <= truth) & (truth <= high)


def rare_event(rng):
    """An event that 3 to 100 base points are expected to see."""
    weights = rng.uniform(0.2, 1, 3)
    weights /= np.linalg.norm(weights)
    options = _options(rng, [NORMAL] * 3, (9, 13))
    chance = 10 ** rng.uniform(0.5, 2) / options["n_base"]
    limit = NORMAL.isf(chance)
    both = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([-limit] * 2) for r in 1 - weights**2
    ]
    truth = (chance - np.array(both)) / (chance * (1 - chance))
    return _covers(s.Sobol(lambda X: X @ weights > limit, **options), truth)


def failure_code(rng):
    """Runs fail at random, or where the unused input is high."""
    function, variances = _additive(rng)
    code, share = _pick(rng, [-9999, -999, 9999, -1e30]), rng.uniform(0.01, 0.1)
    at_random = rng.random() < 0.5

    def model(X):
        return np.where(
            (rng.random(len(X)) if at_random else X[:, -1]) > 1 - share, code, function(X)
        )

    options = _options(rng, [UNIFORM] * len(variances), (7, 11))
    measure = _pick(rng, _BY_VARIANCE)(model, nan_policy="omit", **options)
    return _covers(measure, variances / variances.sum())


def sound(rng):
    """Nothing is wrong here, so a refusal counts as wrong."""
    name = _pick(rng, ["ishigami", "g_function", "wing_weight", "linear_product", "power_product"])
    problem = getattr(s.datasets, name)()
    kind = _pick(rng, [s.Sobol, s.ShapleyEffects, s.Morris, s.DGSM])
    measure = kind("precomputed", **_options(rng, problem.marginals, (4, 10)))
    design = measure.make_design()
    try:
        measure.fit(design, problem.function(design))
    except RefusalError:
        return False
    return True


KINDS = {
    "noise": noise,
    "noise, precomputed": noise_made_elsewhere,
    "noise, Morris": noise_in_morris,
    "noise, DGSM": noise_in_derivatives,
    "noise, run_until_converged": noise_until_converged,
    **{f"outputs {name}": partial(wrong_order, order) for name, order in ORDERS.items()},
    "effect between Morris' levels": between_levels,
    "DGSM across a jump": jump,
    "DGSM on few digits": few_digits,
    "correlated X": correlated,
    "heavy tail": heavy_tail,
    "rare event": rare_event,
    "failure code": failure_code,
    "sound runs, not refused": sound,
}
