"""The base class of HSIC and distance correlation, which differ only in their kernels."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...core import (
    SHARE,
    Array,
    ColumnMeasure,
    Factor,
    NullLaw,
    Score,
    Variable,
    check_flag,
    fill_docstring,
)
from ._feature_kernels import IndicatorKernel
from ._kernels import Kernel, PairwiseKernel, null_tail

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
# Chosen by simulation: study `constants`. A lower second limit is better calibrated there.
_NEARLY_ASYMPTOTIC, _JUMPY = 0.02, 0.5
# Columns with fewer values are compared, to share a null sample. A judgement about time: with more
# values, two columns are seldom alike.
_FEW_VALUES = 32


def centred_on_median(values: Array) -> Array:
    """The values less their median, scaled exactly so that the largest is near 1."""
    halves = np.ldexp(values, -1, dtype=np.float64)
    halves -= np.partition(halves, len(halves) // 2)[len(halves) // 2]
    return np.ldexp(halves, -np.frexp(np.abs(halves).max())[1])


class KernelMeasure(ColumnMeasure):
    """A normalised inner product of the centred kernel matrices of an input and of y."""

    _results: ClassVar = {"importances": SHARE}

    bias_correction: bool
    rank: bool

    def _numeric_kernel(self, variable: Variable, values: Array) -> Kernel:
        """The kernel of one numeric column, whose centred values or ranks are `values`."""
        raise NotImplementedError

    def _joint_entries(self, kernels: list[Kernel], rows: slice) -> Array:
        """A group's kernel, from its members'."""
        raise NotImplementedError

    def _importance(self, covariance: float, variances: float) -> float:
        raise NotImplementedError

    def _check_options(self) -> None:
        super()._check_options()
        check_flag("bias_correction", self.bias_correction)
        check_flag("rank", self.rank)

    def _raw_output_remedy(self) -> str | None:
        return None if self.rank else "rank=True"

    _raw_input_remedy = _raw_output_remedy

    def _member_kernel(self, variable: Variable) -> Kernel:
        kernel: Kernel
        edges = variable.run_edges
        if variable.categorical:
            kernel = IndicatorKernel(variable)
            kernel.identity = np.sort(np.diff(edges)).tobytes()
            return kernel
        values = variable.midranks() - 0.5 if self.rank else centred_on_median(variable.values)
        kernel = self._numeric_kernel(variable, values)
        if len(edges) <= _FEW_VALUES:
            kernel.identity = edges.tobytes(), values[variable.order[edges[:-1]]].tobytes()
        elif self.rank and variable.ties is None:
            kernel.identity = variable.size
        return kernel

    def _prepare_column(self, x: Factor) -> Kernel:
        kernels = [self._member_kernel(member) for member in x.members if not member.is_constant]
        if len(kernels) == 1:
            return kernels[0]
        return PairwiseKernel(x.size, lambda rows: self._joint_entries(kernels, rows))

    def _prepare_output(self, y: Any) -> Kernel:
        return self._prepare_column(y)

    def _importances(self, statistics: tuple[float, float], x: Kernel, y: Kernel) -> list[float]:
        """The plain and the bias-corrected value."""
        # A U-statistic variance is 0, but for rounding, when all rows but one are alike.
        degenerate = any(k.variances[1] < 1e-9 * k.variances[0] for k in (x, y))
        plain = self._importance(max(statistics[0], 0), x.variances[0] * y.variances[0])
        return [
            plain,
            0.0 if degenerate else self._importance(statistics[1], x.variances[1] * y.variances[1]),
        ]

    def _score(self, column: Kernel, output: Kernel) -> Score:
        statistics = column.statistics(output)
        plain, corrected = self._importances(statistics, column, output)
        value = corrected if self.bias_correction else plain
        bracket = min(value, corrected), max(value, corrected)
        return Score(value, statistic=statistics[column.size >= 4], bracket=bracket)

    def _null_law(self, column: Kernel, output: Kernel, y: Any) -> NullLaw:
        kurtosis, n = column.kurtosis * output.kurtosis, column.size
        if (
            kurtosis <= _NEARLY_ASYMPTOTIC * n
            and column.variances[1] * output.variances[1] > 0
            and column.spectrum is not None
            and output.spectrum is not None
        ):
            tail = null_tail(column.spectrum, output.spectrum)
            return NullLaw(closed_form=partial(self._asymptotic_test, column, output, *tail))
        return NullLaw(column.identity, smooth_tail=kurtosis < _JUMPY * n)

    def _asymptotic_test(
        self,
        column: Kernel,
        output: Kernel,
        values: Array,
        log_tails: Array,
        score: Score,
        alpha: float,
    ) -> Array:
        n, variances = column.size, column.variances[1] * output.variances[1]
        values = values * np.sqrt(2 * variances / (n * (n - 3)))  # the exact standard deviation
        pvalue = np.exp(np.interp(score.test_statistic, values, log_tails, left=0))
        unbiased = float(np.interp(-np.log(alpha), -log_tails, values))
        biased = (
            unbiased * n * (n - 3) + column.diagonal.sum() * output.diagonal.sum() / (n - 1)
        ) / n**2
        floor = self._importances((biased, unbiased), column, output)[int(self.bias_correction)]
        return np.array([max(pvalue, np.finfo(float).tiny), floor])
