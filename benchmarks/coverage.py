"""How often the default 95% intervals hold the true value."""

import numpy as np
from joblib import Parallel, delayed

from sensest import Bootstrap, CorrelationRatio

from ._tools import report
from .accuracy import MEASURES, accuracy_suite, other_shapes


def _interval(kind, case, seed, n_resamples):
    bootstrap = Bootstrap(kind(), n_resamples=n_resamples, random_state=seed)
    return bootstrap.fit(*case.draw(2048, seed)).confidence_interval_


def study(kind, truth, cases, n_seeds, n_resamples=200):
    """The pairs' names, and whether each interval covers and its width, as (seeds, pairs)."""
    names, covers, widths = [], [], []
    for number, case in enumerate(case for case in cases if truth in case.truth):
        seeds = range(1000 * number, 1000 * number + n_seeds)
        intervals = Parallel(-1)(
            delayed(_interval)(kind, case, seed, n_resamples) for seed in seeds
        )
        low, high = np.moveaxis(intervals, 1, 0)
        names += case.names
        covers.append((low <= case.truth[truth]) & (case.truth[truth] <= high))
        widths.append(high - low)
    return names, np.hstack(covers), np.hstack(widths)


def run(quick=False):
    n_seeds, rows = 5 if quick else 60, []
    for truth, kind in (MEASURES | {"first_order": CorrelationRatio}).items():
        names, covers, widths = study(kind, truth, accuracy_suite(), n_seeds)
        worst = covers.mean(axis=0).argmin()
        shapes = (
            study(kind, truth, other_shapes(), max(n_seeds // 3, 2))[1]
            if truth in MEASURES
            else None
        )
        rows.append(
            {
                "measure": kind.__name__,
                "covered": f"{covers.mean():.1%}",
                "worst pair": f"{covers[:, worst].mean():.0%} ({names[worst]})",
                "mean width": widths.mean(),
                "dummy reaches 0": f"{covers[:, 3].mean():.0%}",
                "other shapes covered": "" if shapes is None else f"{shapes.mean():.1%}",
            }
        )
    report(f"95% intervals at n = 2,048, {n_seeds} seeds", rows)


if __name__ == "__main__":
    run()
