"""Read back a design that was run elsewhere."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Array, Table, check_choice, first_few
from ..distributions import Joint, is_learned, read_distributions
from ._design import Design, PairDesign
from ._diagnostics import check_independence, check_pairs
from ._inputs import Inputs
from ._scheme import Scheme


def _unstackings(n_rows: int, n_factors: int) -> Iterator[Array]:
    """The orders that make blocks of whole samples which follow each other.

    OpenTURNS and R stack A, B and then the mixed samples. Others put B last.
    """
    for n_samples in (n_factors + 2, 2 * n_factors + 2):
        if n_rows % n_samples == 0:
            stacks = np.arange(n_rows).reshape(n_samples, -1)
            yield stacks[[0, *range(2, n_samples), 1]].T.ravel()
            yield stacks.T.ravel()


def _read_in_any_layout(scheme: Scheme, inputs: Inputs, rows: Array) -> tuple[Design, Any]:
    try:
        return scheme.read(inputs, rows), slice(None)
    except ValueError:
        for order in _unstackings(len(rows), inputs.n_factors):
            with suppress(ValueError):
                return scheme.read(inputs, rows[order]), order
        raise


def read_design(scheme: Scheme, table: Table, distributions: Any) -> tuple[Inputs, Design, Any]:
    """The inputs and the design behind a table's rows, and the rows' order in the design."""
    has_gaps = isinstance(distributions, Joint) and any(
        marginal.gap_value is not None for marginal in distributions.marginals
    )
    suspects = [j for j in table.suspect_columns() if not np.isfinite(table.column(j)).all()]
    if suspects and not has_gaps:
        raise ValueError(
            f"The design holds NaN or inf in {first_few(table.labels[suspects])}. Keep a "
            "failed run's inputs, and give NaN as its output. make_design() gives finite "
            "rows for unbounded inputs too."
        )
    if is_learned(distributions):
        check_choice("distributions", distributions, (None, "independent"))
        joint = scheme.learn_marginals(table)
    else:  # the design's rows follow the order of the distributions, not that of X
        joint = read_distributions(distributions)
        names = joint.aligned(table.names, table.n_columns).names
        if joint.names is None:
            joint = replace(joint, names=names)
        elif names is not None and list(names) != list(joint.names):
            table = table.part([list(names).index(name) for name in joint.names])
    inputs, rows = scheme.inputs(joint), joint.encode(table)
    design, order = _read_in_any_layout(scheme, inputs, rows)
    joint.check_support(rows)
    if scheme.independent_pairs and isinstance(design, PairDesign):
        check_pairs(design.A, design.B, joint.labels)
    if not isinstance(distributions, str):
        check_independence(inputs, design.A)
    return inputs, design, order
