"""Forward selection: few columns, with no near-copies among them, and pairs found."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtri

from ...core import (
    SHARE,
    Array,
    Capabilities,
    Estimates,
    GivenDataMeasure,
    Outputs,
    Sample,
    Workers,
    check_between,
    check_flag,
    check_integer,
    check_memory,
    column_numbers,
    fill_docstring,
    single_threaded_blas,
    warn,
)
from ._candidates import MOST_PAIRED, WIDTH
from ._search import Search, Step

# The importance of a column that was chosen only to reach `min_features`, and added nothing.
_TINY = np.finfo(float).tiny
# A judgement about time: each step fits every class, and more of them are most likely ids.
_MOST_CLASSES = 500


@fill_docstring()
class ForwardSelection(GivenDataMeasure):
    """Add the column, or the pair, that explains most of what those before it leave.

    It stops when nothing is significant. Near-copies of a chosen column are left out, curved
    effects count, and so do two columns that act only through their product.

    Parameters
    ----------
    alpha : float, default=0.05
        If no column matters, the chance of keeping any. Step k is tested at k times that, so it is
        also about the expected share of false steps, as in Benjamini and Hochberg's rule.
    interactions : bool, default=True
        When no column passes, try the product of every pair. Of over 5,000 columns, only the pairs
        that hold a chosen one are tried, with a warning.
    max_features : int or float, optional
        Stop at so many columns, or at that share of them. A new pair needs room for two.
    min_features : int, default=0
        Go on to so many, significant or not, while any column that varies is left.
    keep : list of names or numbers, or mask, optional
        Columns that always stay. They are taken first, in this order, and count in both limits.
    categorical_features : "from_dtype", or list of names or numbers, or mask
    target_type : {"auto", "categorical", "numeric"}, default="auto"
        "auto" reads text, booleans and categorical dtypes as classes, and so does a y of two
        values.
    nan_policy : {"keep", "omit", "raise"}, default="keep"
        A gap is a value of its own, or says nothing, or is refused. Rows that lack an output are
        left out.
    multioutput : "auto", "uniform_average", "variance_weighted" or array, default="auto"
    n_jobs : int, optional
        The number of joblib workers for the scan of pairs. Results do not depend on it.
    verbose : int, default=0

    Attributes
    ----------
    {common_attributes}
    order_ : ndarray of shape (n_selected,)
        The chosen column numbers, first to last. `importances_` is the share of the variance that
        each added, with half of each of its pairs', and 0 for the rest.
    interactions_ : list of (int, int)
        The chosen pairs.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import ForwardSelection
    >>> X = np.random.default_rng(0).normal(size=(500, 50))
    >>> selection = ForwardSelection(alpha=0.01).fit(X, X[:, 7] ** 2 + X[:, 3] * X[:, 40])
    >>> selection.order_, selection.interactions_
    (array([ 7,  3, 40]), [(3, 40)])
    """

    # It is fitted again on each resample, as a choice cannot be read from stored sums.
    capabilities: ClassVar = Capabilities()
    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True
    _takes_sparse = True
    threshold = None

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        interactions: bool = True,
        max_features: float | None = None,
        min_features: int = 0,
        keep: Any = None,
        categorical_features: Any = "from_dtype",
        target_type: str = "auto",
        nan_policy: str = "keep",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.interactions = interactions
        self.max_features = max_features
        self.min_features = min_features
        self.keep = keep
        self.categorical_features = categorical_features
        self.target_type = target_type
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_options(self) -> None:
        super()._check_options()
        check_between("alpha", self.alpha, 0, 1)
        check_flag("interactions", self.interactions)
        check_integer("min_features", self.min_features, 0)

    def _raw_output_remedy(self) -> str:
        return "the ranks of y"

    def _complete(self, sample: Sample) -> Sample:
        """The rows that have every output."""
        missing = np.any([y.missing() for y in sample.outputs.variables], axis=0)
        if np.sum(~missing) < 2:
            raise ValueError(
                "Fewer than 2 sample(s) have every output. Fit the outputs one by one."
            )
        return sample.take_rows(np.flatnonzero(~missing)) if missing.any() else sample

    def _warn_if_too_few(self, sample: Sample) -> None:
        """With weights or groups, no chi-square statistic can pass the number of units."""
        sampling, (n, k) = sample.sampling, sample.table.shape
        codes = np.arange(n) if sampling.groups is None else sampling.groups.codes
        masses = np.bincount(codes, sampling.row_weights(n))
        units, needed = masses.sum() ** 2 / (masses @ masses), 2 * chdtri(1, self.alpha / 2 / k)
        if not sampling.is_simple and units < needed:
            warn(
                "few_groups",
                f"The groups and weights leave about {units:.0f} independent units, and under "
                f"{needed:.0f} even a strong column may not be significant. Add groups or rows, or "
                "set min_features.",
            )

    def _kept_columns(self, sample: Sample) -> list[int]:
        if self.keep is None:
            return []
        table = sample.table
        kept = list(dict.fromkeys(column_numbers(self.keep, table.names, table.n_columns, "keep")))
        if len(kept) > self._most_features() and self.max_features is not None:
            raise ValueError(f"keep has {len(kept)} columns, more than max_features. Raise that.")
        return kept

    @single_threaded_blas()
    def _fit(self, sample: Sample) -> None:
        sample, (n, k) = self._complete(sample), sample.table.shape
        most, kept = self._most_features(), self._kept_columns(sample)
        _check_classes(sample.outputs)
        if self.min_features > most and self.max_features is not None:
            raise ValueError(f"min_features={self.min_features} is above max_features. Lower it.")
        remedy = "Use fewer rows, or screen the columns with PermutationTest first."
        check_memory(6 * WIDTH * n * k, f"A forward selection among {k:,} columns", remedy)
        if self.interactions and k > MOST_PAIRED:
            warn("search_limit", f"{_limit_note()} Pass interactions=False to try none.")
        self._warn_if_too_few(sample)
        deviations = self._deviations(sample.outputs.variables)
        workers = Workers(self.n_jobs, self.verbose, "Pairs")
        search = Search(sample, self.output_weights(deviations), self.nan_policy == "keep", workers)
        for j in kept:
            search.take(Step((j,), -np.inf))
        for number in range(1, k * k + 1):
            level, room = np.log(min(self.alpha * number, 1)), most - len(search.order)
            step = column = search.best_column() if room else None
            if step is not None and step.log_pvalue > level:
                step = search.best_by_ranks()
            if self.interactions and (step is None or step.log_pvalue > level):
                step = search.best_pair(room)
            if step is None or step.log_pvalue > level:
                if column is None or len(search.order) >= self.min_features:
                    break
                step = column
            search.take(step)
        self.order_, self.interactions_ = np.array(search.order, dtype=np.intp), search.pairs
        search.gains[:, self.order_] += _TINY * len(deviations)
        self._store(Estimates({"importances": search.gains}, deviations), sample.outputs.names)

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        return (importances > 0) & eligible

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        labels, steps = self.feature_labels(), np.full(self.n_features_in_, "", dtype=object)
        steps[self.order_] = np.arange(len(self.order_)) + 1
        partners: list[list[str]] = [[] for _ in labels]
        for one, other in self.interactions_:
            partners[one].append(labels[other])
            partners[other].append(labels[one])
        return {"step": steps, "interacts_with": np.array([", ".join(own) for own in partners])}

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if self.interactions and self.n_features_in_ > MOST_PAIRED:
            notes.append(_limit_note())
        return notes


def _check_classes(outputs: Outputs) -> None:
    for j, y in enumerate(outputs.variables):
        if y.categorical and (count := len(np.unique(y.values))) > _MOST_CLASSES:
            raise ValueError(
                f"{outputs.label(j)} has {count:,} classes, and the limit is {_MOST_CLASSES}. "
                'Merge rare classes, or pass target_type="numeric" if it is a quantity.'
            )


def _limit_note() -> str:
    return (
        f"Of over {MOST_PAIRED:,} columns, only the pairs that hold a chosen column are tried, so "
        "two columns that act only together are missed."
    )
