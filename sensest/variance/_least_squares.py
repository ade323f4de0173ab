"""Ridge regressions on nested sets of columns, all from one Cholesky factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from ..core import Array, Sampling, spans
from ._features import EXACT, Prediction, column_features, predict_columns
from ._terms import Terms, choose_terms

# The most terms, and the rows that each needs. Errors hardly change between 2 and 5 rows a term.
_MOST_TERMS, _ROWS_A_TERM, _FEWEST_TERMS = 480, 4, 8
# The penalty of a term of cost 0, in rows. It grows as exp(cost).
_RIDGE = 0.3
# Where the others leave less of a column, its own terms hardly show what is left.
_CLOSE = 0.25
# Terms are chosen for so many principal components of the outputs.
_MOST_COMPONENTS = 4
# The terms are held in single precision, and so many rows are in double at a time.
_CHUNK_ROWS = 512


def _terms_for(
    X: Array, categorical: Array, Y: Array, sampling: Sampling
) -> tuple[Terms, list[Prediction]]:
    (n, k), weights = X.shape, sampling.row_weights(len(X))
    rows_a_term = _ROWS_A_TERM * sampling.worst_inflation
    most = int(np.clip(n / rows_a_term, min(_FEWEST_TERMS, n // 2), _MOST_TERMS))
    features = column_features(X, categorical, weights, most)
    predictions = predict_columns(X, categorical, features)
    needs, derived = list(np.eye(k, dtype=bool)), []
    for prediction in predictions:
        sources = np.isin(np.arange(k), prediction.sources)
        if prediction.unexplained > EXACT and len(prediction.sources) > 1:
            derived.append(prediction.values)
            needs.append(sources)
        if EXACT < prediction.unexplained < _CLOSE:
            derived.append(prediction.residuals)
            needs.append(sources | needs[prediction.column])
    if derived:
        more = column_features(np.transpose(derived), np.zeros(len(derived), bool), weights, most)
        features = features.joined(more, k)
    if Y.shape[1] > _MOST_COMPONENTS:
        Y = Y @ np.linalg.eigh(Y.T @ Y)[1][:, -_MOST_COMPONENTS:] / np.sqrt(Y.shape[1])
    return choose_terms(features, np.array(needs), Y, sampling, most), predictions


@dataclass(frozen=True)
class SubsetLeastSquares:
    """The terms of one table, on which any set of its columns can be regressed.

    `Y` is centred, with variance 1 or 0. `fold_of` is each row's fold, of `n_folds`.
    """

    terms: Terms
    predictions: list[Prediction]
    gram: Array
    Y: Array
    moments: Array
    sampling: Sampling
    fold_of: Array
    n_folds: int
    #: For each term, the correlation between two rows of one group.
    clustering: Array

    @classmethod
    def of(
        cls,
        X: Array,
        categorical: Array,
        Y: Array,
        sampling: Sampling,
        fold_of: Array,
        n_folds: int,
    ) -> "SubsetLeastSquares":
        terms, predictions = _terms_for(X, categorical, Y, sampling)
        weights, gram = sampling.row_weights(len(X)), np.zeros((len(terms), len(terms)))
        for rows in spans(len(X), _CHUNK_ROWS):
            part = terms.values[:, rows] * np.sqrt(weights[rows])
            gram += part @ part.T
        clustering = np.zeros(len(terms))
        if sampling.groups is not None:
            n_pairs = np.sum(np.bincount(sampling.groups.codes) ** 2) - len(X)
            clustering = (_group_squares(terms.values, sampling) - len(X)).clip(0) / n_pairs
        fit = cls(
            terms, predictions, gram, Y, Y, sampling, fold_of, n_folds, clustering.clip(max=1)
        )
        return fit.with_outputs(Y)

    def with_outputs(self, Y: Array) -> "SubsetLeastSquares":
        """The same terms for other outputs of these rows."""
        weighted = Y * self.sampling.row_weights(len(Y))[:, None]
        parts = [self.terms.values[:, rows] @ weighted[rows] for rows in spans(len(Y), _CHUNK_ROWS)]
        return replace(self, Y=Y, moments=np.sum(parts, axis=0))

    def _steps(self, chain: Sequence[Sequence[int]]) -> Array:
        """For each term, the step of a chain at which it has its columns; or the chain's length."""
        own = np.full(self.terms.columns.shape[1], len(chain))
        for step, columns in enumerate(chain):
            own[list(columns)] = step
        steps = own.copy()
        for prediction in self.predictions:
            if prediction.unexplained <= EXACT:
                j = prediction.column
                steps[j] = min(own[j], own[prediction.sources].max())
        return np.where(self.terms.columns, steps, 0).max(axis=1)

    def left(self, chain: Sequence[Sequence[int]], *, additive: bool = False) -> Array:
        """The variance that is left as each set of columns joins those before it.

        The shape is (1 + n_folds, len(chain), n_outputs): the estimates, then their influences.
        """
        steps = self._steps(chain)
        if additive:
            steps[self.terms.is_joint] = len(chain)
        order = np.argsort(steps, kind="stable")[: np.count_nonzero(steps < len(chain))]
        is_inside = (steps[order, None] <= np.arange(len(chain))).astype(float)
        slopes = np.zeros((len(steps), len(chain), self.Y.shape[1]), np.float32)
        degrees = np.zeros(len(order))
        if len(order):
            penalties = _RIDGE * np.exp(self.terms.costs[order].clip(0, 20))
            ridge = self.gram[np.ix_(order, order)] + np.diag(penalties)
            inverse = dtrtri(cholesky(ridge, lower=True, check_finite=False), lower=1)[0]
            orthogonal = is_inside[:, :, None] * (inverse @ self.moments[order])[:, None]
            slopes[order] = np.tensordot(inverse, orthogonal, (0, 0))
            # With H the hat matrix, the residuals lack trace(2H - H²) degrees of freedom. A leading
            # block of this matrix has the eigenvalues of I - H for the terms up to there.
            root = (inverse * np.sqrt(penalties)).astype(np.float32)
            shrinkage = np.tril(root @ root.T) ** 2
            degrees = 1 - 2 * shrinkage.sum(axis=1) + shrinkage.diagonal()
        fitted = slopes.reshape(len(steps), -1).T @ self.terms.values
        residuals = np.tile(self.Y.T, (len(chain), 1)) - fitted
        lost = np.array([degrees, degrees * self.clustering[order]]) @ is_inside
        return self._variances(residuals, *lost.repeat(self.Y.shape[1], axis=1)).reshape(
            -1, len(chain), self.Y.shape[1]
        )

    def _variances(self, residuals: Array, degrees: Array, shared_degrees: Array) -> Array:
        """Unbiased variances of the rows of `residuals`, above the folds' influences on them."""
        n, weights = len(self.Y), self.sampling.row_weights(len(self.Y))
        sums = np.array(
            [np.bincount(self.fold_of, weights * r**2, self.n_folds) for r in residuals]
        )
        total, lost = sums.sum(axis=1), (1 + degrees) * np.mean(weights**2)
        if self.sampling.groups is not None:
            # A term that a group's rows share takes up as much as their shared noise is worth.
            design_effect = _group_squares(residuals, self.sampling) / total.clip(1e-300)
            lost += (1 + shared_degrees) * (design_effect - 1).clip(0)
        variances = total / np.maximum(n - lost, n / 4)
        sizes = np.bincount(self.fold_of, weights, self.n_folds) / n
        influences = (sums / total.clip(1e-300)[:, None] - sizes) * variances[:, None]
        return np.vstack([variances, influences.T])


def _group_squares(values: Array, sampling: Sampling) -> Array:
    """For each row of `values`, the sum of the squares of its groups' sums."""
    groups = sampling.groups
    assert groups is not None
    roots = np.sqrt(sampling.row_weights(values.shape[1]))
    return np.array([np.sum(np.bincount(groups.codes, roots * row) ** 2) for row in values])
