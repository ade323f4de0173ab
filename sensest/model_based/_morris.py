"""Morris' elementary effects, on trajectories or radial designs."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ..core import (
    Array,
    Seed,
    Table,
    bad_option,
    check_choice,
    check_integer,
    first_few,
    is_number,
    warn,
)
from ..designs import (
    ChainDesign,
    Design,
    Inputs,
    MaskDesign,
    radial_masks,
    random_steps,
    read_any,
    read_chains,
)
from ..distributions import Joint, Marginal, read_distributions
from ._analysis import Analysis, Study, Sums, mean_of, tally
from ._base import Draw, ModelMeasure
from ._docs import document
from ._effects import output_changes, quotients, radial_reader

# Shorter random steps would let one jump of the output outweigh all other effects.
_SHORTEST_RANDOM_STEP = 0.1


def grid_moves(points: Array, n_levels: int, jump: int) -> tuple[Array, Array]:
    """Start and end levels `jump` apart, each such move as likely as any other."""
    n_starts = n_levels - jump
    downward, low = np.divmod((2 * n_starts * points).astype(int), n_starts)
    return low + jump * downward, low + jump * (1 - downward)


def most_spread(start: Array, end: Array, share_moved: Array, count: int) -> Array:
    """Choose blocks that lie far apart, by dropping the one nearest to the rest again and again.

    Two blocks' distance is the root mean square over all pairs of their rows, which follows from
    the blocks' means and variances. `share_moved` is the share of the rows at `end`.
    """
    means = start + share_moved * (end - start)
    variances = (share_moved * (1 - share_moved) * (end - start) ** 2).sum(axis=1)

    def distances(block: int) -> Array:
        squares = cdist(means[block, None], means, "sqeuclidean")[0] + variances + variances[block]
        squares[block] = 0
        return np.sqrt(squares)

    remoteness = np.array([distances(block).sum() for block in range(len(means))])
    for _ in range(len(means) - count):
        nearest = int(remoteness.argmin())
        remoteness -= distances(nearest)
        remoteness[nearest] = np.inf
    return np.flatnonzero(np.isfinite(remoteness))


def _leave_atom(marginal: Marginal, x: Array, step: Array) -> Array:
    """The next value in the step's direction, or in the other one at the end of the range."""
    below, through = marginal.cdf_range(x)
    upward = np.where(step > 0, x < marginal.support[1], x <= marginal.support[0])
    reach = 1e-9 if marginal.discrete else np.abs(step)
    u = np.where(upward, through + reach * (1 - through), below * (1 - reach))
    return marginal.quantile(u)


def _to_values(joint: Joint, start: Array, end: Array) -> tuple[Array, Array]:
    """Quantiles to inputs, such that each step changes its input, unless that is constant."""
    A, B = joint.from_unit(start), joint.from_unit(end)
    for j in np.flatnonzero((A == B).any(axis=0) & ~joint.dependent).tolist():
        stuck = A[:, j] == B[:, j]
        B[stuck, j] = _leave_atom(joint.marginals[j], A[stuck, j], (end - start)[stuck, j])
    return A, B


class _MorrisAnalysis(Analysis):
    def __init__(self, study: Study) -> None:
        super().__init__(study.outputs, study.inputs.factor_of)
        design, joint = study.design, study.inputs.joint
        assert isinstance(design, ChainDesign | MaskDesign)
        steps = np.where(design.A == design.B, 0, joint.to_unit(design.B) - joint.to_unit(design.A))
        # A group's step is the root mean square of its members'. Each keeps its own sign.
        lengths = np.sqrt(self._group_mean(np.where(steps == 0, np.nan, steps**2).T)).T
        signed = np.nan_to_num(np.sign(steps) * lengths[:, self.factor_of])
        self.constant = np.array([marginal.is_constant for marginal in joint.marginals])
        self._effects = quotients(output_changes(design, study.outputs), signed, self.constant)
        # Squares are summed about the mean, or a linear model's sigma would be rounding error.
        self.centre = np.nan_to_num(mean_of(tally(self._effects)))

    def _group_mean(self, by_column: Array) -> Array:
        """Along the first axis, over the members that have a value."""
        present = ~np.isnan(by_column)
        total, count = np.zeros((2, self.factor_of.max() + 1, *by_column.shape[1:]))
        np.add.at(total, self.factor_of, np.where(present, by_column, 0))
        np.add.at(count, self.factor_of, present)
        return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)

    def sums(self, points: Array) -> Sums:
        effects = self._effects[points]
        centred = effects - self.centre
        return {"size": tally(np.abs(effects)), "mean": tally(centred), "square": tally(centred**2)}

    def indices(self, sums: Sums) -> dict[str, Array]:
        shift, count = mean_of(sums["mean"]), sums["mean"][1]
        variance = (mean_of(sums["square"]) - shift**2) * count / np.maximum(count - 1, 1)
        by_column = {
            "mu_star": mean_of(sums["size"]),
            "mu": self.centre + shift,
            "sigma": np.sqrt(np.maximum(variance, 0)),
        }
        varying = np.bincount(self.factor_of, ~self.constant)[self.factor_of] > 0
        idle = (self.constant & varying)[:, None]  # a constant in a group has no say in its mean
        indices = {
            name: self.by_column(self._group_mean(np.where(idle, np.nan, values)))
            * self.outputs.deviations[:, None]
            for name, values in by_column.items()
        }
        return {"importances": indices["mu_star"]} | indices


@document
class Morris(ModelMeasure):
    """Screen many independent inputs by the effect of changing one at a time.

    An elementary effect is the change in the output over the change in the input's quantile.
    With k factors, a trajectory costs k + 1 model runs, and 10 to 50 trajectories often do.

    Parameters
    ----------
    {model_parameters}
    n_levels : int, default=4
        The size of the trajectories' grid of quantiles. It reaches both ends of a bounded
        input, and lies at the middles of equally likely classes of any other.
    step : float, optional
        For trajectories a multiple of 1 / (n_levels - 1), by default the one nearest above a
        half. For the radial design a change of quantile up to 0.5, by default a random one.
    n_candidates : int, optional
        Draw this many trajectories, and run the `n_base` that lie farthest apart.
    design : {"trajectory", "radial"}, default="trajectory"
        A walk on the grid, or steps that all leave one point anywhere in the inputs' range.
        A precomputed design may be either, with any step.
    {feature_groups}
    {common_parameters}

    Attributes
    ----------
    mu_star_ : ndarray of shape (n_features,)
        The mean absolute effect, and `importances_`.
    mu_, sigma_ : ndarray of shape (n_features,)
        The mean and standard deviation of the signed effects. A large `sigma_` means curvature
        or interactions. A group has the mean over its members, each with its own step's sign.
    {common_attributes}
    {model_attributes}

    Examples
    --------
    >>> from scipy import stats
    >>> from sensest import Morris
    >>> def model(X):
    ...     return X[:, 0] - 3 * X[:, 1]
    >>> Morris(model, distributions=[stats.uniform()] * 3, n_base=16).fit().mu_star_.round(6)
    array([1., 3., 0.])
    """

    _unit = "trajectory"
    _limits: ClassVar = dict.fromkeys(["importances", "mu_star", "sigma"], (0.0, np.inf))

    n_levels: int
    step: float | None
    n_candidates: int | None
    design: str

    def __init__(
        self,
        model: Any,
        *,
        distributions: Any = None,
        n_base: int = 1024,
        sampler: str = "sobol",
        vectorized: bool = True,
        batch_size: int | None = None,
        response_method: str = "auto",
        random_state: Seed = None,
        n_levels: int = 4,
        step: float | None = None,
        n_candidates: int | None = None,
        design: str = "trajectory",
        feature_groups: Any = None,
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._set_options(locals())

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_levels", self.n_levels, 2)
        check_integer("n_candidates", self.n_candidates, self.n_base, also=[None])
        check_choice("design", self.design, ("trajectory", "radial"))
        if self.design == "trajectory":
            self._jump()
        elif not (self.step is None or (is_number(self.step) and 0 < self.step <= 0.5)):
            raise bad_option("step", self.step, "None, or above 0 and at most 0.5 when radial")

    def _jump(self) -> int:
        """The step in levels."""
        if self.step is None:
            return self.n_levels // 2
        jump = self.step * (self.n_levels - 1) if is_number(self.step) else 0
        if not 1 <= round(jump) < self.n_levels or abs(jump - round(jump)) > 0.02:
            allowed = f'None, or a multiple of 1/{self.n_levels - 1} up to 1 (see design="radial")'
            raise bad_option("step", self.step, allowed)
        return round(jump)

    def _needs_independence(self) -> str:
        return "Morris"

    def _block_size(self, inputs: Inputs) -> int:
        return inputs.n_factors + 1

    def _n_points(self) -> int:
        return self.n_candidates or self.n_base

    def _build_design(self, inputs: Inputs, draw: Draw) -> Design:
        joint, k = inputs.joint, len(inputs.joint)
        if self.design == "radial":
            start, end = self._radial_moves(k, draw)
            kept = self._choose(start, end, np.array(1 / (inputs.n_factors + 1)))
            A, B = _to_values(joint, start[kept], end[kept])
            return MaskDesign(A, B, radial_masks(inputs.factor_of))
        points, orders = np.hsplit(draw(k + inputs.n_factors), [k])
        steps = random_steps(orders, inputs.factor_of)
        closed = np.array([m.is_bounded and not m.learned for m in joint.marginals])
        start, end = (
            np.where(
                closed & ~joint.dependent,
                level / (self.n_levels - 1),
                (level + 0.5) / self.n_levels,
            )
            for level in grid_moves(points, self.n_levels, self._jump())
        )
        kept = self._choose(start, end, 1 - steps / (inputs.n_factors + 1))
        return ChainDesign(*_to_values(joint, start[kept], end[kept]), steps[kept])

    def _radial_moves(self, k: int, draw: Draw) -> tuple[Array, Array]:
        if self.step is not None:
            start = draw(k)
            return start, start + np.where(start < 0.5, self.step, -self.step)
        start, shift = np.hsplit(draw(2 * k), 2)
        end = (start + _SHORTEST_RANDOM_STEP + (1 - 2 * _SHORTEST_RANDOM_STEP) * shift) % 1
        return start, np.maximum(end, np.finfo(float).eps)

    def _choose(self, start: Array, end: Array, share_moved: Array) -> Array | slice:
        if self.n_candidates is None:
            return slice(None)
        return most_spread(start, end, share_moved, self.n_base)

    def _learn_from_design(self, table: Table) -> Joint:
        """Levels at equal distances are those of a uniform input. Others could be anything's."""
        marginals = []
        for label, column in zip(table.labels, table.to_matrix().T, strict=True):
            levels = np.unique(column)
            gaps = np.diff(levels)
            if len(gaps) < self.n_levels - 1 or np.ptp(gaps) > 1e-4 * gaps.mean():
                raise ValueError(
                    f"Morris' steps are quantiles, and X does not show those of {label!r}, which "
                    "is not on a full and even grid. Pass the design's distributions. For a plain "
                    "table of runs, use a given-data measure such as Delta."
                )
            marginals.append(stats.uniform(levels[0], levels[-1] - levels[0]))
        return read_distributions(marginals, table)

    def _follows_distributions(self, inputs: Inputs, design: Design) -> bool:
        """A grid does not, and nothing here relies on it. But it should span each input's range."""
        joint = inputs.joint
        spans = np.ptp(joint.to_unit(design.rows()), axis=0)
        narrow = (spans < 0.4) & [not marginal.has_atoms for marginal in joint.marginals]
        if design.n_base >= 16 and narrow.any():
            warn(
                f"X covers little of the given distribution of {first_few(joint.labels[narrow])}, "
                "so the effects are on another scale. Pass the distributions that the design was "
                "made with."
            )
        return False

    def _read_design(self, inputs: Inputs, X: Array) -> Design:
        readers = [partial(read_chains, factor_of=inputs.factor_of), radial_reader(inputs)]
        return read_any(X, "Morris", [(inputs.n_factors + 1, read) for read in readers])

    def _analyse(self, study: Study) -> Analysis:
        return _MorrisAnalysis(study)
