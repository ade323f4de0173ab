"""The one place where a sample is checked, and put right."""

from collections.abc import Iterable
from dataclasses import replace

from ..data import RowGroups, Sample, without_rounding
from ..utils import Finding, is_ignored, warn
from ._clusters import find_blocks, find_replicates
from ._excerpt import Excerpt
from ._failure_codes import inputs_without_codes, without_failure_codes
from ._layouts import find_layout, walked_grid
from ._series import find_stretches
from ._types import check_classes, with_class_labels, with_text_as_numbers

#: The checks that put rows into groups, the most specific first.
_GROUPINGS = {"replicates": find_replicates, "blocks": find_blocks, "series": find_stretches}
GROUPING_CODES = frozenset(_GROUPINGS)
#: All that `examine` acts on.
SAMPLE_CODES = GROUPING_CODES.union(
    ["text_numbers", "many_classes", "failure_code", "grid", "design", "class_labels"]
)


def examine(sample: Sample, nan_policy: str) -> Sample:
    """The sample as it must be analysed. Each change is announced as a finding.

    Numbers stored as text become numbers, and codes for failed runs or missing values become NaN,
    which `nan_policy="raise"` refuses. Replicates, blocks of a design and stretches of a series
    become groups, and whole numbers that name classes become classes.

    Whether a grid or another design misleads depends on the estimator, so `Sample.layout` only
    says what the rows are, and `Sampling.balanced` whether their columns are crossed evenly.
    """
    sample = with_text_as_numbers(sample, nan_policy)
    check_classes(sample.outputs)
    sample = replace(
        sample,
        outputs=without_failure_codes(sample.outputs, nan_policy),
        table=without_rounding(inputs_without_codes(sample.table, nan_policy)),
    )
    if sample.n_rows < 2:
        return sample
    excerpt = Excerpt.of(sample)
    layout = find_layout(excerpt)
    if layout is None:
        sample = _with_groups(sample, excerpt)
    else:
        sampling = replace(sample.sampling, balanced=layout.code == "grid")
        layout = None if is_ignored(layout.code) else layout
        sample = replace(sample, sampling=sampling, layout=layout)
    return with_class_labels(sample)


def _with_groups(sample: Sample, excerpt: Excerpt) -> Sample:
    """Groups that the user gave stay whole, and are joined if they depend on each other."""
    given = sample.sampling.groups
    if sample.is_independent or all(map(is_ignored, GROUPING_CODES)):
        return sample
    if given is not None:
        excerpt = excerpt.take_rows(given.order[given.starts])
    for code, find in _GROUPINGS.items():
        found = find(excerpt)
        if found is None:
            continue
        # A later check would only find the same again.
        if is_ignored(code):
            break
        groups = RowGroups(found.labels if given is None else found.labels[given.codes])
        remedy = "Pass groups= with a label for each row, to say otherwise which belong together."
        if given is not None:
            remedy = "This was judged on the first row of each given group."
        message = (
            f"{found.evidence} The rows are kept together in {len(groups):,} groups, and the "
            f"estimates, intervals and tests allow for that. {remedy}"
        )
        warn(code, message, "corrected", columns=found.columns)
        layout = None if is_ignored("grid") else walked_grid(excerpt, found)
        return replace(sample, sampling=replace(sample.sampling, groups=groups), layout=layout)
    return sample


def settled_codes(findings: Iterable[Finding]) -> frozenset[str]:
    """The checks that found nothing in a sample, and so must not act on a part of it either."""
    return SAMPLE_CODES - {finding.code for finding in findings}
