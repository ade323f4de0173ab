"""The error of the default estimators, on the accuracy suite and on other shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.special import ndtr

from sensest import Delta, KolmogorovSmirnov, Kuiper, datasets

from ._tools import report

MEASURES = {"delta": Delta, "ks": KolmogorovSmirnov, "kuiper": Kuiper}
SIZES = (512, 2048, 8192)


@dataclass(frozen=True)
class Case:
    """`draw(n, seed)` gives X and y; `truth[measure]` has a value for each column of X."""

    names: list[str]
    draw: Callable
    truth: dict


def _draw_columns(problem, columns, n, seed):
    X, y = problem.sample(n, random_state=seed)
    return X[:, columns], y


def _columns_of(problem, columns, names):
    truth = {measure: values[columns] for measure, values in problem.true_values.items()}
    return Case(names, partial(_draw_columns, problem, columns), truth)


@cache
def accuracy_suite():
    """Fourteen pairs: Ishigami, five bivariate normals, the Cauchy sum, the lognormal product."""
    return [
        _columns_of(datasets.ishigami(), [0, 1, 2, 3], [f"Ishigami X{j}" for j in (1, 2, 3, 4)]),
        *(
            _columns_of(datasets.bivariate_normal(rho), [0], [f"normal {rho}"])
            for rho in (0.1, 0.3, 0.5, 0.7, 0.9)
        ),
        _columns_of(datasets.cauchy(), [0, 1], ["Cauchy X1", "Cauchy X2"]),
        _columns_of(datasets.lognormal_product(), [0, 7, 14], [f"power {a}" for a in (4, 2, 1)]),
    ]


# For x uniform on (0, 1): the (mean, sd) of each equally likely normal in the law of y given x.
_SHAPES = {
    "spread only": lambda x: [(0 * x, 0.2 + x)],
    "weak spread": lambda x: [(0 * x, 1 + 0.6 * x)],
    "two modes": lambda x: [(sign * (1 + 2 * x), 0.4) for sign in (-1, 1)],
    "four modes": lambda x: [(3 * mode + x, 0.5) for mode in range(4)],
    "ring": lambda x: [(sign * np.sin(np.pi * x), 0.15) for sign in (-1, 1)],
    "rare event": lambda x: [(4.0 * (x > 0.97), 1.0)],
    "parabola": lambda x: [(4 * (x - 0.5) ** 2, 0.5)],
    "two waves": lambda x: [(np.sin(4 * np.pi * x), 0.7)],
    "five waves": lambda x: [(np.sin(10 * np.pi * x), 1.0)],
    "step": lambda x: [(1.0 * (x > 0.37), 1.0)],
    "tight line": lambda x: [(x, 0.05)],
}


def _components(shape, x):
    return np.array([np.broadcast_arrays(mean, sd) for mean, sd in _SHAPES[shape](x)])


def _draw_shape(shape, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    components = _components(shape, x)
    mean, sd = components[rng.integers(len(components), size=n), :, np.arange(n)].T
    return x[:, None], rng.normal(mean, sd)


def _shape_truth(shape):
    mean, sd = _components(shape, (np.arange(1000) + 0.5) / 1000).transpose(1, 0, 2)[..., None]
    y = np.linspace((mean - 6 * sd).min(), (mean + 6 * sd).max(), 2000)
    conditional = ndtr((y - mean) / sd).mean(axis=0)
    gap = conditional - conditional.mean(axis=0)
    by_x = {
        "delta": np.abs(np.diff(gap)).sum(axis=1) / 2,
        "ks": np.abs(gap).max(axis=1),
        "kuiper": np.ptp(gap, axis=1),
    }
    return {measure: np.array([values.mean()]) for measure, values in by_x.items()}


@cache
def other_shapes():
    """Shapes that the suite lacks, with true values by quadrature."""
    return [Case([name], partial(_draw_shape, name), _shape_truth(name)) for name in _SHAPES]


def errors(measure, truth, cases, n, seeds):
    """Estimate less truth, as an array of shape (seeds, pairs)."""
    return np.hstack(
        [
            [measure.fit(*case.draw(n, 1000 * number + 500 + seed)).importances_ for seed in seeds]
            - case.truth[truth]
            for number, case in enumerate(cases)
        ]
    )


def run(quick=False):
    seeds = range(5 if quick else 50)
    rows = []
    for truth, kind in MEASURES.items():
        suite = [errors(kind(), truth, accuracy_suite(), n, seeds) for n in SIZES]
        shapes = [errors(kind(), truth, other_shapes(), n, seeds) for n in SIZES]
        rows.append(
            {
                "measure": kind.__name__,
                "suite": " / ".join(f"{np.sqrt(np.mean(e**2)):.4f}" for e in suite),
                "other shapes": " / ".join(f"{np.sqrt(np.mean(e**2)):.4f}" for e in shapes),
                "mean of the dummy": " / ".join(f"{e[:, 3].mean():.4f}" for e in suite),
            }
        )
    report(f"Root-mean-square error at n = 512 / 2,048 / 8,192, {len(seeds)} seeds", rows)


if __name__ == "__main__":
    run()
