"""Finite differences: a small step in each continuous input, inside its support."""

from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, Table, refuse, warn
from ..distributions import Interpolated, Joint, Marginal, ScipyMarginal
from ._design import Design, MaskDesign, radial_masks
from ._inputs import Inputs
from ._precomputed import radial_reader, read_any
from ._scheme import Draw, Scheme

OTHER_MEASURES = "Use Sobol or Morris, which need no derivative."
# A learned input with no more values than this, in so many rows, is nothing like a continuous one.
_FEW_VALUES, _FEWEST_ROWS = 8, 32
# Nor is a tied one whose log standard deviation changes by more than this when it is smoothed.
_MOST_DISTORTION = 0.15
# A median step of more quantiles than this, over so many base points, is no derivative's.
_LONGEST_STEP, _FEWEST_POINTS = 0.1, 16


def _smoothed(marginal: Marginal) -> Marginal:
    """A learned marginal whose quantile function is straight between a few knots.

    Knots at every 32nd keep the sample's shape without its noise. They get closer in the tails,
    where one straight piece out to the extreme would inflate the variance many times over.
    """
    if marginal.is_constant:
        return marginal
    tail = 2.0 ** np.arange(-24, -4.1, 0.5)
    knots = np.r_[0, tail, np.arange(2, 31) / 32, 1 - tail[::-1], 1]
    values, first, counts = np.unique(
        marginal.quantile(knots), return_index=True, return_counts=True
    )
    middles = (knots[first] + knots[first + counts - 1]) / 2
    middles[[0, -1]] = 0, 1
    return Interpolated(middles, values)


def _has_split_support(marginal: Marginal) -> bool:
    """Whether the density is 0 somewhere between two values that the input can take."""
    if not isinstance(marginal, ScipyMarginal) or marginal.family == "uniform":
        return False
    values = marginal.from_normal(np.linspace(-4, 4, 401)[1:-1])  # All but 1e-4 of the mass.
    between = values[:-1] + np.diff(values) * np.array([[0.3], [0.5], [0.7]])
    inside = (between > values[:-1]) & (between < values[1:])
    return bool((marginal.distribution.pdf(between[inside]) == 0).any())


def nudged(marginal: Marginal, x: Array, step: float) -> Array:
    """x moved towards the median, by `step` times the input's scale there."""
    # For a normal input, one standard deviation to each side of the median.
    low, median, high = marginal.quantile(np.array([0.16, 0.5, 0.84]))
    direction = np.where(x < median, 1.0, -1.0)
    by_score = marginal.from_normal(marginal.to_normal(x) + direction * step)
    # Near a bound that step all but vanishes, and would not survive a text file.
    plain = x + direction * step * np.minimum((high - low) / 2, 10 * np.abs(x))
    inside = (plain > marginal.support[0]) & (plain < marginal.support[1])
    return np.where(inside & (direction * (plain - by_score) > 0), plain, by_score)


def _heavy_ties(marginal: Marginal) -> str | None:
    """Why no continuous input can stand in for this learned one."""
    atoms = marginal.atoms()
    if atoms and len(atoms[0]) <= _FEW_VALUES:
        return f"takes only {len(atoms[0])} values"
    if marginal.has_atoms:
        distortion = abs(np.log(_smoothed(marginal).deviation() / marginal.deviation()))
        if distortion > _MOST_DISTORTION:
            return "repeats some values very often"
    return None


def check_ties(joint: Joint, n_rows: int) -> None:
    """Refuse the inputs that were learned from so many rows, if one is nothing like continuous."""
    for label, marginal in zip(joint.labels, joint.marginals, strict=True):
        is_numeric = marginal.categories is None and not marginal.is_constant
        ties = _heavy_ties(marginal) if marginal.learned and is_numeric else None
        if ties and n_rows >= _FEWEST_ROWS:
            refuse(
                "jumps",
                f"DGSM needs continuous inputs, and {label!r} {ties} in X. {OTHER_MEASURES}",
                columns=[label],
            )


@dataclass(frozen=True, kw_only=True)
class DerivativeScheme(Scheme):
    """Each base point, and unless there is a gradient, a row with each input nudged by `step`."""

    takes_groups = False

    step: float
    has_gradient: bool

    @property
    def needs_independence(self) -> str:
        return "DGSM"

    def adapt(self, inputs: Inputs) -> Inputs:
        joint, checked = inputs.joint, set()
        for label, marginal in zip(joint.labels, joint.marginals, strict=True):
            if marginal.is_constant or id(marginal) in checked:
                continue
            checked.add(id(marginal))
            if marginal.categories is not None or (marginal.discrete and not marginal.learned):
                raise ValueError(
                    f"DGSM needs continuous inputs, and {label!r} is discrete. {OTHER_MEASURES}"
                )
            if _has_split_support(marginal):
                raise ValueError(
                    f"The distribution of {label!r} has a gap, in which the model may change at "
                    f"will, so derivatives put no bound on its effect. {OTHER_MEASURES}"
                )
            if not marginal.has_variance:
                warn(
                    "unbounded_input",
                    f"{label!r} has no finite variance and no Poincaré constant. Its lower bound "
                    "is 0, and the upper bounds hold only if the output has a finite variance.",
                    columns=[label],
                )
        marginals = [_smoothed(m) if m.learned else m for m in joint.marginals]
        return replace(inputs, joint=replace(joint, marginals=marginals))

    def block_size(self, inputs: Inputs) -> int:
        return 1 if self.has_gradient else inputs.n_factors + 1

    def build(self, inputs: Inputs, draw: Draw) -> Design:
        joint = inputs.joint
        A = joint.from_unit(draw(len(joint)))
        B = joint.by_column(lambda marginal, x: nudged(marginal, x, self.step), A)
        return MaskDesign(A, B, radial_masks(inputs.factor_of)[: self.block_size(inputs)])

    def learn_marginals(self, table: Table) -> Joint:
        """From the base points alone, as their near twins would put a spike in the density."""
        block_size = 1 if self.has_gradient else table.n_columns + 1
        whole = table.n_rows > block_size and table.n_rows % block_size == 0
        return super().learn_marginals(
            table.take_rows(np.arange(0, table.n_rows, block_size)) if whole else table
        )

    def read(self, inputs: Inputs, X: Array) -> Design:
        if self.has_gradient:
            return MaskDesign(X, X, np.zeros((1, X.shape[1]), dtype=bool))
        design: MaskDesign = read_any(
            X, "DGSM", [(inputs.n_factors + 1, radial_reader(inputs.factor_of))]
        )
        steps = np.abs(inputs.joint.to_unit(design.B) - inputs.joint.to_unit(design.A))
        if design.n_base >= _FEWEST_POINTS and np.median(steps) > max(_LONGEST_STEP, self.step):
            raise ValueError(
                "X changes one input at a time, but by steps too long for a derivative. Analyse "
                "it with Morris, or pass the step that the design was made with."
            )
        return design
