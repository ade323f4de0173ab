"""Among hundreds of inputs, find the few that a polynomial should be built of."""

import numpy as np

from ..core import Array, log_pvalues
from ._polynomials import Basis, principal_components, score_test

# An effect shows in its lowest degrees, and each further one dilutes the test.
_SCREENED_DEGREE = 4
# Up to so many inputs, all pairs are tested. Of more, only the pairs with a chosen input are.
_MOST_PAIRED = 2000


class Screen:
    """Tests of each input against residuals: alone, and times one other input."""

    def __init__(self, basis: Basis, polynomials: Array) -> None:
        low = basis.degree_of <= _SCREENED_DEGREE
        self._owner = basis.column_of[low]
        self._features, self._k = polynomials[low], len(basis.inputs)
        self._varies = np.diff(basis.starts) > 0
        self._linear = np.zeros((self._k, polynomials.shape[1]), dtype=np.float32)
        self._linear[self._varies] = polynomials[basis.starts[:-1][self._varies]]

    def _alone(self, residual: Array) -> Array:
        """Each input's log p-value, from the chi-square test of its lowest degrees."""
        squares = (self._features @ residual) ** 2
        squares /= np.einsum("dn,dn->d", self._features, self._features) + 1e-9 * len(residual)
        degrees = np.bincount(self._owner, minlength=self._k).clip(min=1)
        return log_pvalues(np.bincount(self._owner, squares, self._k), degrees)

    def _paired(self, residual: Array, chosen: list[int]) -> tuple[Array, Array]:
        """Each input's log p-value with its best partner, allowing for the choice; that partner."""
        partners = np.arange(self._k) if self._k <= _MOST_PAIRED else np.array([0, *chosen])
        squares = score_test(self._linear[partners], self._linear, residual[:, None], cap=np.inf)
        squares[np.arange(len(partners)), partners] = 0
        # Chance takes the best of m partners to about 2 log m. A chosen one is among few.
        known = np.isin(partners, chosen)
        costs = 2 * np.log(np.where(known, max(len(chosen), 1), len(partners)) * 2.0)
        adjusted = squares - costs[:, None]
        return log_pvalues(adjusted.max(axis=0).clip(min=0), 1), partners[adjusted.argmax(axis=0)]

    def test(self, residuals: Array, chosen: list[int]) -> tuple[Array, Array]:
        """Each other input's log p-value, and the partner that it owes that to, or -1."""
        logs, partners = np.where(self._varies, 1.0, np.inf), np.full(self._k, -1)
        for residual in principal_components(residuals).T:
            residual = residual / max(residual.std(), 1e-150)
            alone, (paired, partner) = self._alone(residual), self._paired(residual, chosen)
            better = self._varies & (np.minimum(alone, paired) < logs)
            logs = np.where(better, np.minimum(alone, paired), logs)
            partners = np.where(better, np.where(paired < alone, partner, -1), partners)
        logs[chosen] = np.inf
        return logs, partners

    def select(self, Y: Array, most: int, level: float) -> list[int]:
        """Forward selection: regress the best input out, and go on while one passes `level`."""
        chosen: list[int] = []
        design, residuals = [np.ones((1, len(Y)))], Y
        while len(chosen) < most and sum(map(len, design)) < len(Y) / 2:
            logs, partners = self.test(residuals, chosen)
            best = int(logs.argmin())
            if logs[best] > np.log(level / self._k):
                break
            for j in {best, int(partners[best])} - {-1, *chosen}:
                chosen.append(j)
                design.append(self._features[self._owner == j])
            if partners[best] >= 0:
                design.append(self._linear[[best]] * self._linear[partners[best]])
            stacked = np.vstack(design).T
            residuals = Y - stacked @ np.linalg.lstsq(stacked, Y, rcond=1e-8)[0]
        return chosen
