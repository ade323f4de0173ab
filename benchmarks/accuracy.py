"""The error of the default estimators, on the accuracy suite and on other shapes."""

import numpy as np

from sensest import Delta, KolmogorovSmirnov, Kuiper

from ._cases import accuracy_suite, other_shapes
from ._tools import report

MEASURES = {"delta": Delta, "ks": KolmogorovSmirnov, "kuiper": Kuiper}
SIZES = (512, 2048, 8192)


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
