"""A test problem: a function, the distribution of its inputs, and its known true values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core import Array, Seed, Stored, check_integer, check_memory, items_per_chunk, spans
from ..distributions import Nataf, read_distributions, sampler_generator, unit_points


@dataclass(frozen=True, repr=False)
class Problem(Stored):
    """A model with known sensitivities.

    Attributes
    ----------
    name : str
    function : callable
        Maps an array of shape (n, n_inputs) to the n outputs.
    marginals : dict
        A frozen scipy distribution for each input, by name.
    true_values : dict of ndarray
        By measure, such as "delta", "ks", "kuiper", "first_order" or "total_order".
    correlation : ndarray or None
        The inputs' Pearson correlations, if they are dependent.

    Examples
    --------
    >>> from sensest.datasets import ishigami
    >>> problem = ishigami()
    >>> X, y = problem.sample(1024, random_state=0)
    >>> X.shape, problem.true_values["delta"]
    ((1024, 4), array([0.2633, 0.4248, 0.2103, 0.    ]))
    """

    name: str
    function: Callable[[Array], Array]
    marginals: Mapping[str, Any]
    true_values: Mapping[str, Any] = field(default_factory=dict)
    correlation: Array | None = None

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: {len(self.marginals)} inputs, true {list(self.true_values)}>"
        )

    @property
    def feature_names(self) -> list[str]:
        """The inputs' names, in column order."""
        return list(self.marginals)

    @property
    def distributions(self) -> Any:
        """What a model-based measure takes: the marginals, or a `Nataf` with their correlation."""
        if self.correlation is None:
            return self.marginals
        return Nataf(self.marginals, self.correlation)

    def sample(
        self,
        n: int,
        sampler: str = "random",
        random_state: Seed = None,
        *,
        dtype: Any = np.float64,
    ) -> tuple[Array, Array]:
        """Draw inputs and run the function on them.

        Parameters
        ----------
        n : int
            The number of runs.
        sampler : {"random", "sobol", "halton", "lhs"}, default="random"
        random_state : None, int, RandomState or Generator
        dtype : numpy dtype, default=float64
            The dtype of X. float32 halves its memory; y is always float64.

        Returns
        -------
        X : ndarray of shape (n, n_inputs)
        y : ndarray of shape (n,)
        """
        check_integer("n", n, 1)
        joint = read_distributions(self.distributions)
        n_bytes = int(n) * (len(joint) * np.dtype(dtype).itemsize + 8)
        check_memory(n_bytes, f"A sample of n={n:,} rows", "Lower n.")
        X, y = np.empty((n, len(joint)), dtype=dtype), np.empty(n)
        draw = unit_points(n, len(joint), sampler, sampler_generator(random_state, sampler))
        for rows in spans(n, items_per_chunk(8 * len(joint))):
            X[rows] = joint.from_unit(draw(rows.stop - rows.start))
            y[rows] = self.function(X[rows].astype(np.float64))
        return X, y
