"""The base class of HSIC and distance correlation, which differ only in their kernels."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...core import (
    SHARE,
    Array,
    ColumnMeasure,
    Factor,
    NullLaw,
    Rows,
    Sampling,
    Score,
    Variable,
    check_flag,
    fill_docstring,
    has_options,
)
from ._kernels import IndicatorKernel, Kernel, PairwiseKernel
from ._null_laws import (
    NullTail,
    RareRows,
    is_reliable,
    saddlepoint_tail,
    sandwich_tail,
    shuffled_statistics,
)

kernel_docstring = fill_docstring(
    kernel_parameters="""
        rank : bool, default=False
            Work on ranks, which makes the measure immune to outliers and monotone transforms.
        feature_groups : dict of {name: [columns]}, optional
            Score these columns together. A group takes time quadratic in the rows, of which it
            allows 30,000.
        """,
    kernel_attributes="""
        group_importances_ : ndarray of shape (n_groups,)
            With `feature_groups`: its groups, then each other column alone, as `group_names_`
            lists them. In `importances_` each member has its group's value.
        """,
)

# Limits on the product of the two kernels' kurtoses, over n. Below the first, the statistic is
# near its limiting law. Above the second, single coincidences of outliers make its tail jump.
# In the study `constants`, the worst case then has 3.5 times too many p-values below 1e-4. A second
# limit of 0.15 would mend that, but leave a sixth more cases with no p-value below 1e-3.
_NEARLY_ASYMPTOTIC, _JUMPY = 0.02, 0.5
# Columns with fewer values are compared, to share a null sample. Two with more are seldom alike.
_FEW_VALUES = 32
# The V-statistic of many categories is cut to this multiple of the U-statistic, or an id would lead
# by its bias alone.
_MOST_INFLATION = 4


def centred_on_median(values: Array) -> Array:
    """The values less their median, scaled exactly so that the largest is near 1."""
    halves = np.ldexp(values, -1, dtype=np.float64)
    halves -= np.partition(halves, len(halves) // 2)[len(halves) // 2]
    return np.ldexp(halves, -np.frexp(np.abs(halves).max())[1])


@has_options
class KernelMeasure(ColumnMeasure):
    """A normalised inner product of the centred kernel matrices of an input and of y."""

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True

    bias_correction: bool = False
    rank: bool = False
    feature_groups: Mapping[str, Any] | None = None

    def _numeric_kernel(self, variable: Variable, values: Array) -> Kernel:
        """The kernel of one numeric column, whose centred values or ranks are `values`."""
        raise NotImplementedError

    def _kernel_with_missing(self, present: Variable, values: Array, missing: Variable) -> Kernel:
        """The same for a column whose `values` are those of the rows where `missing` is 0."""
        raise NotImplementedError

    def _joint_entries(self, kernels: list[Kernel], first: Array, second: Array) -> Array:
        """A group's kernel, from its members'."""
        raise NotImplementedError

    def _importance(self, covariance: Any, variances: float) -> Any:
        raise NotImplementedError

    def _check_options(self) -> None:
        super()._check_options()
        check_flag("bias_correction", self.bias_correction)
        check_flag("rank", self.rank)

    def _raw_output_remedy(self) -> str | None:
        return None if self.rank else "rank=True"

    _raw_input_remedy = _raw_output_remedy

    def _values(self, variable: Variable) -> Array:
        return variable.midranks() - 0.5 if self.rank else centred_on_median(variable.values)

    def _member_kernel(self, variable: Variable) -> Kernel:
        kernel: Kernel
        edges = variable.run_edges
        if variable.categorical:
            kernel = IndicatorKernel(variable)
            kernel.identity = np.sort(np.diff(edges)).tobytes()
            return kernel
        if variable.n_missing:
            is_missing = variable.values == variable.sorted_values[-1]
            missing = Variable(is_missing.astype(float)).sampled(variable.sampling)
            rows = Rows.where(~is_missing)
            present = variable.take(rows).sampled(Sampling(variable.weights).take(rows.index))
            if present.is_constant:
                return self._member_kernel(missing)
            kernel = self._kernel_with_missing(present, self._values(present), missing)
            if self.rank and present.ties is None:
                kernel.identity = variable.size, present.size
            return kernel
        values = self._values(variable)
        kernel = self._numeric_kernel(variable, values)
        if len(edges) <= _FEW_VALUES:
            kernel.identity = edges.tobytes(), values[variable.order[edges[:-1]]].tobytes()
        elif self.rank and variable.ties is None:
            kernel.identity = variable.size
        return kernel

    def _prepare_column(self, x: Factor) -> Kernel:
        members = [member for member in x.members if not member.is_constant]
        kernels = list(map(self._member_kernel, members))
        if len(kernels) > 1:
            return PairwiseKernel(x.size, partial(self._joint_entries, kernels), x.sampling)
        kernel, variable = kernels[0], members[0]
        kernel.rare = RareRows.of(variable)
        few = min(_FEW_VALUES, max(x.size / 4, 8))
        kernel.has_many_levels = variable.categorical and len(variable.run_edges) - 1 > few
        return kernel

    def _prepare_output(self, y: Any) -> Kernel:
        return self._prepare_column(y)

    def _importances(self, statistics: Any, x: Kernel, y: Kernel) -> tuple[Any, Any]:
        """The plain and the bias-corrected value, for one V- and U-statistic or for many."""
        zeros = np.zeros(np.shape(statistics[0]))
        if min(x.variances[0], y.variances[0]) <= 0:  # All the weight lies on equal values.
            return zeros, zeros
        plain = self._importance(np.maximum(statistics[0], 0), x.variances[0] * y.variances[0])
        # A U-statistic variance is 0, but for rounding, when all rows but one are alike.
        if any(k.variances[1] < 1e-9 * k.variances[0] for k in (x, y)):
            return plain, zeros
        return plain, self._importance(statistics[1], x.variances[1] * y.variances[1])

    def _score(self, column: Kernel, output: Kernel) -> Score:
        statistics = column.statistics(output)
        plain, corrected = map(float, self._importances(statistics, column, output))
        value = float(self._reported(statistics, column, output))
        if np.isnan(statistics[1]):
            # Too few groups to tell an effect from chance.
            bracket = None if column.sampling.groups is None else (0.0, plain)
            return Score(value, statistic=statistics[0], bracket=bracket)
        bracket = min(value, corrected), max(value, corrected)
        return Score(value, statistic=statistics[1], bracket=bracket)

    def _plain_score(self, column: Kernel, output: Kernel) -> Score:
        """For shuffles of groups, where the U-statistic costs several times as much."""
        trace, squares = max(column.inner(output), 0), column.square * output.square
        if min(column.square, output.square) <= 0:
            return Score(0.0)
        return Score(float(self._importance(trace / column.size**2, squares / column.size**4)))

    def _null_law(self, column: Kernel, output: Kernel, y: Any) -> NullLaw:
        kurtosis, n = column.kurtosis * output.kurtosis, column.size
        if not column.sampling.is_simple:
            cheaper = column.sampling.groups is not None and not self.bias_correction
            smooth_tail = kurtosis < _JUMPY * y.members[0].effective_size
            score = self._plain_score if cheaper else None
            test = partial(self._sandwich_test, column, output)
            return NullLaw(column.identity, smooth_tail, score, robust_test=test)
        if (
            kurtosis <= _NEARLY_ASYMPTOTIC * n
            and column.variances[1] * output.variances[1] > 0
            and column.spectrum is not None
            and output.spectrum is not None
        ):
            weights = np.outer(column.spectrum, output.spectrum).ravel()
            variance = 2 * column.variances[1] * output.variances[1] / (n * (n - 3))
            tail = saddlepoint_tail(weights, variance)
            return NullLaw(closed_form=partial(self._asymptotic_test, column, output, tail))
        has_rare = column.rare is not None or output.rare is not None
        draw = partial(self._draw_rare, column, output) if has_rare and n > 3 else None
        return NullLaw(column.identity, smooth_tail=kurtosis < _JUMPY * n, draw=draw)

    def _reported(self, statistics: Any, column: Kernel, output: Kernel) -> Any:
        """The importance that the options ask for."""
        plain, corrected = self._importances(statistics, column, output)
        if self.bias_correction:
            return corrected
        if not column.has_many_levels:
            return plain
        limit = self._importances(np.multiply(statistics, _MOST_INFLATION), column, output)[1]
        return np.fmin(plain, np.maximum(limit, 0))

    def _draw_rare(
        self, column: Kernel, output: Kernel, rng: np.random.Generator, count: int
    ) -> Array:
        statistics = shuffled_statistics(column, output, rng, count)
        return np.array([statistics[1], self._reported(statistics, column, output)])

    def _asymptotic_test(
        self, column: Kernel, output: Kernel, tail: NullTail, score: Score, alpha: float
    ) -> Array:
        """The p-value and the noise floor, from the limiting law of the U-statistic."""
        n, unbiased = column.size, tail.critical_value(alpha)
        bias = column.diagonal.sum() * output.diagonal.sum() / (n - 1)
        biased = (unbiased * n * (n - 3) + bias) / n**2
        floor = self._reported((biased, unbiased), column, output)
        return np.array([tail.pvalue(score.test_statistic), floor])

    def _sandwich_test(self, column: Kernel, output: Kernel, alpha: float) -> Array | None:
        """The same under weights or groups, or None if it takes shuffles."""
        tail = sandwich_tail(column, output)
        if tail is None:
            return None
        bias, scale = column.correction(output)
        pvalue = tail.pvalue(column.inner(output) / column.size**2 - bias)
        if not is_reliable(pvalue, column):
            return None
        excess = tail.critical_value(alpha)
        return np.array([pvalue, self._reported((excess + bias, excess / scale), column, output)])
