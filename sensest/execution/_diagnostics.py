"""Reasons to refuse or to doubt a set of runs, whichever measure reads them."""

import numpy as np
from scipy import stats

from ..core import FALSE_ALARMS, Array, Outputs, Variable, first_few, warn, without_failure_codes
from ..designs import Runs


def clear_failure_codes(runs: Runs, nan_policy: str) -> None:
    """Put NaN in the place of a code such as -9999, which `nan_policy="raise"` refuses."""
    given = Outputs([Variable(column) for column in runs.values.T], runs.names)
    cleared = without_failure_codes(given, nan_policy)
    if cleared is not given:
        runs.values[...] = cleared.to_matrix()


def check_failures(runs: Runs, nan_policy: str, source: str = "model") -> None:
    """Refuse failed runs, unless they are to be omitted."""
    if len(runs.values) > 1 and np.isfinite(runs.values).all():
        return
    failed = ~np.isfinite(runs.values).all(axis=1)
    if failed.any() and nan_policy == "raise":
        raise ValueError(
            f"{failed.sum()} of {failed.size} runs of the {source} gave NaN or inf, in rows "
            f"{first_few(np.flatnonzero(failed))}. Run them again, or leave them out with "
            'nan_policy="omit"; model="precomputed" does either with no other run repeated.'
        )
    if len(empty := runs.names[np.isfinite(runs.values).sum(axis=0) < 2]):
        raise ValueError(
            f"Fewer than 2 runs gave a value for {first_few(empty)}. Check the {source}."
        )
    if (infinite := np.isinf(runs.values).any(axis=1)).any():
        warn(
            "failed_runs",
            f"{infinite.sum()} run(s) gave inf and are left out as failed. If the output "
            "overflowed there, the indices describe only the inputs at which it did not.",
            outputs=runs.names[np.isinf(runs.values).any(axis=0)],
        )


def failures_are_random(runs: Runs) -> bool:
    """Test the first row of each block, as those are independent. Warn if they are not."""
    failed = ~np.isfinite(runs.by_block[:, 0]).all(axis=1)
    if not 2 <= failed.sum() <= failed.size - 2:
        return True
    A = runs.design.A
    pvalues = stats.ks_2samp(A[failed], A[~failed], method="asymp").pvalue
    if len(causes := runs.inputs.joint.labels[pvalues < FALSE_ALARMS / len(pvalues)]):
        warn(
            "linked_failures",
            f"Whether a run fails depends on {first_few(causes)}, so the indices describe only "
            "the inputs at which the model works. Repair the model, or narrow the distributions.",
            columns=causes,
        )
    return not len(causes)


def printed_resolution(values: Array) -> float:
    """The last digit's worth, if these many different values were written with 4 to 10 digits."""
    sample = np.unique(values[np.isfinite(values)][:500])
    if len(sample) < 8:
        return 0.0
    for digits in range(1, 11):
        if all(float(f"{value:.{digits}g}") == value for value in sample):
            return 10.0 ** (np.floor(np.log10(np.abs(sample).max())) - digits + 1) * (digits >= 4)
    return 0.0
