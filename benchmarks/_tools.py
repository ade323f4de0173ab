"""Timing, memory and printing, shared by the studies."""

import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import stats


def best_time(function: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several wall times, in seconds: noise only ever adds time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(*functions: Callable[[], object], repeats: int = 3) -> list[float]:
    """The same for several functions, taken in turn, so that a slow spell hits them all."""
    rounds = [[best_time(function, 1) for function in functions] for _ in range(repeats)]
    return np.min(rounds, axis=0).tolist()


def peak_memory(function: Callable[[], object]) -> float:
    """The most memory that the call holds at once beyond what exists already, in MB."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def report(title: str, rows: Sequence[Mapping[str, object]]) -> None:
    """Print rows with the same keys as a Markdown table."""
    print(f"\n### {title}\n\n| " + " | ".join(rows[0]) + " |\n|" + "---|" * len(rows[0]))
    for row in rows:
        cells = (f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values())
        print("| " + " | ".join(cells) + " |", flush=True)


def uniform_table(n_rows, n_columns):
    """Uniform inputs, and a noisy output that the first two drive."""
    rng = np.random.default_rng(0)
    X = rng.random((n_rows, n_columns))
    return X, X[:, 0] + X[:, 1] ** 2 + 0.2 * rng.normal(size=n_rows)


def salib_problem(n_inputs):
    """SALib's description of so many uniform inputs."""
    return {
        "num_vars": n_inputs,
        "names": [f"x{j}" for j in range(n_inputs)],
        "bounds": [[0, 1]] * n_inputs,
    }


def with_summary(rows, columns):
    """The rows, and then the geometric mean, the median and the worst of these ratios."""
    first, blank = next(iter(rows[0])), dict.fromkeys(rows[0], "")
    summaries = {"geometric mean": stats.gmean, "median": np.median, "worst": np.min}
    return rows + [
        blank
        | {first: label}
        | {name: float(summary([row[name] for row in rows])) for name in columns}
        for label, summary in summaries.items()
    ]
