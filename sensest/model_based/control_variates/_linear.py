"""A control variate for Shapley effects under dependence: a linear function of normal scores."""

import numpy as np

from ...core import Array, items_per_chunk, single_threaded_blas, spans
from ...designs import Design, Inputs, chain_roots, fold_size, random_steps
from ...distributions import unit_points
from ._control import FEWEST_POINTS, Control, cross_fit


def linear_shapley(inputs: Inputs, coefficients: Array, orders: Array) -> Array:
    """Each column's step along a walk, which is exact for a linear model, averaged over orders."""
    total, k = np.zeros(coefficients.shape), len(coefficients)
    for span in spans(len(orders), items_per_chunk(8 * k * (k + coefficients.shape[1]))):
        steps = random_steps(orders[span], inputs.factor_of)
        order, roots = chain_roots(inputs.joint.normal_correlation, steps)
        np.add.at(total, order, (roots.swapaxes(1, 2) @ coefficients[order]) ** 2)
    return total / len(orders)


@single_threaded_blas()
def fit_linear(inputs: Inputs, design: Design, outputs: Array) -> Control | None:
    """Its terms are the columns, and their `squares` add up to each factor's Shapley value."""
    joint, n_base, size = inputs.joint, design.n_base, fold_size(design.n_base)
    # Only for these do the values give back the scores that they were made from.
    exact = np.array([not (m.has_atoms or m.learned) for m in joint.marginals])
    ends = outputs[:, [0, -1]].reshape(2 * n_base, -1)
    complete = ~np.isnan(ends).any(axis=1)
    # A judgement: at least eight runs for each coefficient, or the fit adds much noise of its own.
    if not exact.any() or complete.sum() < max(2 * FEWEST_POINTS, 8 * exact.sum()):
        return None
    chunk = min(size, items_per_chunk(8 * design.block_size * len(joint)))
    pairs = np.concatenate([design.blocks(span)[:, [0, -1]] for span in spans(n_base, chunk)])
    scores = joint.to_normal(pairs).reshape(2 * n_base, -1)[complete][:, exact]
    terms = np.vstack([np.ones(len(scores)), scores.T])
    mean, fitted = cross_fit(terms, ends[complete], np.flatnonzero(complete) // 2, n_base)
    coefficients = np.zeros((len(fitted), len(joint), outputs.shape[2]))
    coefficients[:, exact] = fitted
    values = np.empty(outputs.shape)
    for span in spans(n_base, chunk):
        folds = np.arange(span.start, span.stop) // size
        values[span] = joint.to_normal(design.blocks(span)) @ coefficients[folds]
    # Orders cost no model run. Each fold gets its own, so that resampling sees their error too.
    # Their number is a judgement about time: each takes a factorisation, cheap for few inputs.
    n_orders = 8 * size if len(joint) <= 32 else size
    draw = unit_points(len(fitted) * n_orders, inputs.n_factors, "sobol", 0)
    squares = np.array([linear_shapley(inputs, fold, draw(n_orders)) for fold in coefficients])
    return Control(
        values,
        np.arange(design.block_size),
        mean,
        np.eye(len(joint), dtype=bool),
        squares,
        exact=False,
    )
