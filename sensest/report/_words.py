"""Numbers, curves, outputs and measures, as they stand in a report's sentences and tables."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from html import escape
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ..core import (
    Array,
    Outputs,
    Sampling,
    Summary,
    event_probability,
    first_few,
    printable,
    standardize,
)
from ..inspection import EffectCurve

# A curve turns back if it does so by this share of its range, and by three standard errors.
_TURN = 0.15
# A category is named as the highest or the lowest only on so many rows, if two have that many.
_FEWEST_ROWS = 5
# A part of a curve is described if it spans this share of the whole curve's range.
_NOTABLE_PART = 0.2

_BY_CLASS = {
    "Delta": "how far knowing an input moves the output's density on average, from 0 to 1 "
    "(Borgonovo 2007; Plischke, Borgonovo and Smith 2013)",
    "KolmogorovSmirnov": "the largest gap between the output's distribution function with and "
    "without knowing an input, on average (Baucells and Borgonovo 2013)",
    "Kuiper": "the largest gap upward plus the largest downward between the output's distribution "
    "function with and without knowing an input, on average (Baucells and Borgonovo 2013)",
    "CramerVonMises": "the mean squared gap between the output's distribution function with and "
    "without knowing an input, scaled from 0 to 1 (Gamboa, Klein and Lagnoux 2018)",
    "CorrelationRatio": "the share of the output's variance that an input explains alone, which is "
    "its first-order index (Pearson 1905; Sobol' 1993)",
    "Wasserstein": "how far the output's distribution must be moved once an input is known, on "
    "average (Borgonovo, Figalli, Plischke and Savaré 2024)",
    "KullbackLeibler": "the information that an input gives about the output, as a mean divergence "
    "of densities (Kullback and Leibler 1951)",
    "HSIC": "dependence of any kind between an input and the output, measured with kernels "
    "(Gretton, Bousquet, Smola and Schölkopf 2005)",
    "DistanceCorrelation": "dependence of any kind between an input and the output, measured with "
    "distances, from 0 to 1 (Székely, Rizzo and Bakirov 2007)",
    "PolynomialSobol": "an input's share of the variance, from polynomial regressions (Most 2012)",
    "QuantileSensitivity": "the share of the error in guessing a quantile of the output that "
    "knowing an input removes (Fort, Klein and Rachdi 2016)",
    "ValueOfInformation": "the expected gain from learning an input before deciding, in the "
    "output's units (Strong and Oakley 2013)",
    "Sobol": "the total index, or the share of the variance that an input takes part in, alone or "
    "with others; first_order is its share alone (Sobol' 1993; Homma and Saltelli 1996)",
    "SobolDecomposition": "the total index, or the share of the variance that an input takes part "
    "in, from a split of the variance over all sets of inputs (Sobol' 1993)",
    "ShapleyEffects": "an input's share of the variance, with interactions and dependence shared "
    "out fairly, so that the shares sum to 1 (Owen 2014)",
    "ReliabilitySensitivity": "the total index of the event, which for a rare one is the share of "
    "its cases that a new value of the input would prevent (Perrin and Defaux 2019)",
    "Morris": "mu_star, the mean size of the output's change per change in an input's quantile; mu "
    "keeps the sign, and sigma shows curvature or interactions (Morris 1991; Campolongo, Cariboni "
    "and Saltelli 2007)",
    "DGSM": "an upper bound on an input's total index, from the mean squared derivative (Sobol' "
    "and Kucherenko 2009)",
    "PermutationSobol": "the share of the predictions' variance that moves when a column is "
    "shuffled (Breiman 2001); total_order is what no other column can replace (Bénard, Da Veiga "
    "and Scornet 2022), and first_order what the column explains alone",
}
_LINEAR = {
    "src": "standardised regression coefficient",
    "pearson": "correlation with the output",
    "pcc": "partial correlation with the output, once the other inputs are allowed for",
}
_BY_LABEL = {
    "total_effect": "the share of the explained variance that is left when all other inputs are "
    "known, so it includes interactions; first_order is an input's share alone (Homma and Saltelli "
    "1996)",
    "shapley": "an input's share of the explained variance, with interactions and dependence "
    "shared out fairly, so that the shares sum to 1 (Owen 2014)",
    "loss_increase": "how far the model's score on y falls when a column is shuffled, in the "
    "score's units (Breiman 2001)",
}


def definition(label: str, measure: Any) -> str:
    """One line on a measure. With no measure, the label is one of a report's own."""
    name = type(measure).__name__
    if name == "SurrogateAssisted":
        how = " It is taken on a surrogate's runs, and checked against the real ones."
        return definition(label, measure.estimator) + (
            how if measure.output_assisted_.any() else ""
        )
    if measure is None:
        text = _BY_LABEL[label]
    elif name == "LinearSensitivity":
        text = f"the size of an input's {_LINEAR.get(measure.kind, 'linear effect')}"
        if measure.rank:
            text += ", on ranks"
        text += " (Helton, Johnson, Sallaberry and Storlie 2006)"
    else:
        text = _BY_CLASS.get(name, f"the measure {name}, which is not part of sensest")
    return f"{label}: {text}."


def as_html(text: Any) -> str:
    return escape(printable(text))


def joined(items: Sequence[str], most: int, rest: str, separator: str = ", ") -> str:
    """The first `most` items. `rest` is a template for the number of the others."""
    if len(items) > most:
        items = [*items[:most], rest.format(len(items) - most)]
    return separator.join(items)


def noun_for(unit: str) -> str:
    """Runs have inputs, and rows have columns."""
    return "input" if unit == "runs" else "column"


def all_of(names: Collection[str]) -> str:
    """A list that a user acts on is never cut short."""
    return first_few(names, len(names))


def number(value: float, scale: float | None = None) -> str:
    """Three digits, or more where differences of the size `scale` would not show."""
    if not np.isfinite(value):
        return str(value)
    extra = np.log10(abs(value) / scale) if value and scale and np.isfinite(scale) else 0
    rounded = float(f"{value:.{3 + int(np.clip(extra, 0, 12))}g}") + 0.0
    return f"{rounded:.15g}" if abs(rounded) < 1e7 or extra > 3 else f"{rounded:g}"


def percent(share: float) -> str:
    """A share that is neither none nor all never reads as 0% or 100%."""
    nearest = min(abs(share), abs(1 - share))
    if not (nearest > 1e-7 and share < 1):
        return f"{share:.0%}"
    decimals = int(np.clip(np.ceil(-np.log10(nearest)) - 1, 0, 4))
    return f"{round(100 * share, decimals):g}%"


def chance(probability: float, interval: Any) -> str:
    """With its interval: in percent down to a tenth of one, and below that as a power of ten."""

    def show(value: float) -> str:
        if probability >= 1e-3:
            return percent(value)
        return f"{value:.2e}".replace("e-0", "e-") if value else "0"

    return f"{show(probability)} [{show(interval[0])}, {show(interval[1])}]"


def beside_median(name: str, value: float, median: float, spread: float) -> str:
    return f"{name!r} at {number(value, spread)} (median {number(median, spread)})"


def format_pvalue(pvalue: float) -> str:
    if pvalue < 1e-6:  # Far tails are extrapolated, so their digits mean nothing.
        return "<1e-6"
    return f"{pvalue:.0e}".replace("e-0", "e-") if pvalue < 1e-3 else f"{pvalue:.3f}"


def format_column(summary: Summary, name: str) -> list[str]:
    """Three decimals, or three digits for an index whose units make it tiny or huge."""
    largest = np.abs(summary["importance" if name in ("low", "high") else name]).max()
    form = "z.3f" if largest == 0 or 0.005 < largest < 1e4 else ".2e"
    return [format(value, form) for value in summary[name]]


def _standard_errors(curve: EffectCurve, level: float) -> Array:
    _, low, high = curve.of_output(0)
    return np.maximum((high - low) / 2 / stats.norm.ppf((1 + level) / 2), 1e-150)


def is_flat(curve: EffectCurve, level: float) -> bool:
    """Whether Cochran's Q test, at the 1% level, finds no difference between a curve's means."""
    mean, errors = curve.of_output(0)[0], _standard_errors(curve, level)
    if len(mean) < 2 or not np.ptp(mean):
        return True
    weights = (errors.min() / errors) ** 2
    q = np.sum(((mean - np.average(mean, weights=weights)) / errors).clip(-1e6, 1e6) ** 2)
    return bool(stats.chi2.sf(q, len(mean) - 1) > 0.01)


def _shape(mean: Array, errors: Array) -> tuple[str, int]:
    """One of "rises", "falls", "highest", "lowest" and "waves", and the place of a single turn."""
    mean, errors, last = mean / np.ptp(mean), errors / np.ptp(mean), len(mean) - 1

    def goes(sign: int, part: slice) -> bool:
        setbacks = np.triu(sign * (mean[part, None] - mean[part]))
        by_chance = 3 * np.hypot.outer(errors[part], errors[part])
        return not (setbacks > np.maximum(by_chance, _TURN)).any()

    reach = stats.norm.isf(0.025 / max(last - 1, 1))  # Any inner bin might have stood out.
    for sign, extreme in ((1, "highest"), (-1, "lowest")):
        turn = int(np.argmax(sign * mean))
        # A peak stands clear of both ends. What is far lower beside it does not change that.
        to_ends = sign * (mean[turn] - mean[[0, -1]])
        is_clear = to_ends > np.maximum(reach * np.hypot(errors[turn], errors[[0, -1]]), _TURN)
        if is_clear.all() and goes(sign, slice(turn + 1)) and goes(-sign, slice(turn, None)):
            return extreme, turn
    for sign, verb in ((1, "rises"), (-1, "falls")):
        if goes(sign, slice(None)) and sign * (mean[-1] - mean[0]) > 1 / 2:
            return verb, 0
    for sign, extreme in ((1, "highest"), (-1, "lowest")):
        turn = int(np.argmax(sign * mean))
        if 0 < turn < last and goes(sign, slice(turn + 1)) and goes(-sign, slice(turn, None)):
            return extreme, turn
    return "waves", 0


def _levels(curve: EffectCurve, mean: Array, errors: Array, show: Callable[[float], str]) -> str:
    name, top, bottom = repr(curve.feature), int(mean.argmax()), int(mean.argmin())
    if curve.is_categorical:
        common, among = np.flatnonzero(curve.counts[: len(mean)] >= _FEWEST_ROWS), ""
        if len(common) > 1 and not {top, bottom} <= set(common) and np.ptp(mean[common]):
            top, bottom = common[mean[common].argmax()], common[mean[common].argmin()]
            among = f", among the categories of {_FEWEST_ROWS} rows or more"
        return (
            f"is highest where {name} is {curve.label(top)!r} ({show(mean[top])}), and lowest "
            f"where it is {curve.label(bottom)!r} ({show(mean[bottom])}){among}"
        )
    shape, turn = _shape(mean, errors)
    if shape in ("rises", "falls"):
        return (
            f"{shape} from {show(mean[0])} to {show(mean[-1])} as {name} goes from "
            f"{curve.label(0)} to {curve.label(len(mean) - 1)}"
        )
    if shape == "waves":
        return f"goes up and down with {name}, between {show(mean[bottom])} and {show(mean[top])}"
    return f"is {shape} ({show(mean[turn])}) where {name} is near {curve.label(turn)}"


def mean_direction(curve: EffectCurve, subject: str, level: float, *, is_share: bool) -> str:
    """A sentence on one output's means in bins, if they are not flat."""
    mean, errors = curve.of_output(0)[0], _standard_errors(curve, level)
    present = len(mean) - curve.has_gap
    show = percent if is_share else partial(number, scale=np.ptp(mean))
    parts = []
    if present and np.ptp(mean[:present]) > _NOTABLE_PART * np.ptp(mean):
        parts.append(_levels(curve, mean[:present], errors[:present], show))
    if curve.has_gap and (curve.counts[-1] >= _FEWEST_ROWS or not parts):
        parts.append(f"is {show(mean[-1])} where {curve.feature!r} is missing")
    return f"{subject} {', and '.join(parts)}."


def _changes(curve: EffectCurve, mean: Array, has_size: bool) -> str:
    name = repr(curve.feature)
    size = f" {number(np.ptp(mean))}" if has_size else ""
    if curve.is_categorical:
        highest, lowest = curve.label(int(mean.argmax())), curve.label(int(mean.argmin()))
        return f"is{size} higher with {name} set to {highest!r} than to {lowest!r}"
    shape, turn = _shape(mean, np.zeros(len(mean)))
    if shape in ("rises", "falls"):
        way = f"as {name} goes from {curve.label(0)} to {curve.label(len(mean) - 1)}"
        return f"{shape} by{size} {way}" if has_size else f"{shape} with {name}"
    if shape == "waves":
        text = f"goes up and down with {name}"
        return f"{text} by{size}" if has_size else text
    text = f"is {shape} where {name} is near {curve.label(turn)}"
    return f"{text}, and varies by{size}" if has_size else text


def accumulated_direction(curve: EffectCurve, subject: str, *, has_size: bool) -> str:
    """A sentence on an accumulated effect, which has a shape and maybe a size, but no level."""
    mean, present = curve.mean, len(curve.grid) - curve.has_gap
    parts = []
    if present and np.ptp(mean[:present]) > 0:
        parts.append(_changes(curve, mean[:present], has_size))
    if present and curve.has_gap:
        shift = mean[-1] - np.average(mean[:present], weights=curve.counts[:present] + 1e-9)
        if abs(shift) > _NOTABLE_PART * np.ptp(mean):
            size = f" {number(abs(shift))}" if has_size else ""
            side = "higher" if shift > 0 else "lower"
            parts.append(f"is{size} {side} where {curve.feature!r} is missing")
    if not parts:
        return f"{subject} does not move with {curve.feature!r} on average."
    proviso = "" if has_size else ", as far as the other columns let it move alone"
    return f"{subject} {', and '.join(parts)}{proviso}."


class OutputFacts(NamedTuple):
    """`low` and `high` are the interval of an event's probability, which is its `mean`."""

    output: str
    runs: int
    failed: int
    mean: float = np.nan
    low: float = np.nan
    high: float = np.nan
    q05: float = np.nan
    median: float = np.nan
    q95: float = np.nan
    zeros: float = np.nan

    @property
    def is_event(self) -> bool:
        return not np.isnan(self.low)


def _describe_classes(labels: Array, codes: Array, weights: Array) -> str:
    shares = np.bincount(codes.astype(np.intp), weights, len(labels)) / weights.sum()
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    listed = [f"{str(labels[j])!r} {percent(shares[j])}" for j in order]
    return f"has the classes {joined(listed, 6, 'and {} rarer classes')}"


def _describe_numbers(facts: OutputFacts, y: Array, weights: Array) -> tuple[OutputFacts, str]:
    shares, n_infinite = weights / weights.sum(), np.isinf(y).sum()
    q05, median, q95 = np.quantile(y, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
    mean = np.nan if n_infinite else float(shares @ y)
    zeros = float(shares @ (y == 0))
    facts = facts._replace(mean=mean, q05=q05, median=median, q95=q95, zeros=zeros)
    if y.min() == y.max():
        return facts, f"is always {y[0]:.15g}"
    if n_infinite:
        spread = None
        text = f"is infinite in {n_infinite} of them, and has"
    else:
        spread = standardize(y, weights / weights.mean())[1]
        text = f"has a mean of {number(mean, spread)}, a standard deviation of {number(spread)} and"
    text += (
        f" a median of {number(median, spread)}, with 5% and 95% quantiles of "
        f"{number(q05, spread)} and {number(q95, spread)}"
    )
    if zeros:
        text += f". It is 0 in {percent(zeros)} of them"
    return facts, text


def describe_output(
    outputs: Outputs, j: int, sampling: Sampling, level: float, unit: str, is_sample: bool
) -> tuple[OutputFacts, str]:
    """What an output did in the runs, whatever its inputs: as numbers, and in words."""
    output, name, labels = outputs.variables[j], outputs.names[j], outputs.classes.get(j)
    rows = np.flatnonzero(~output.missing())
    facts = OutputFacts(name, len(rows), output.size - len(rows))
    if not len(rows):
        return facts, f"No run has a value of {name}."
    # Without the failed runs, the weights have no known mean.
    mean_weight = 1.0 if facts.failed else sampling.mean_weight
    y, sampling = output.values[rows], sampling.take(rows)
    values, weights = np.unique(y), sampling.row_weights(len(rows))
    runs = f"{len(rows):,} {unit}" if sampling.weights is None else f"{len(rows):,} weighted {unit}"
    fate = "have no value" if unit == "rows" else "failed or are missing"
    failed = f" Another {facts.failed:,} {fate}." if facts.failed else ""
    if values.tolist() == [0, 1] or (labels is not None and len(values) == 2):
        happened = (y == values[1]).astype(float)
        share, low, high = event_probability(happened, sampling, mean_weight, level)
        if labels is not None:
            event = f"{name} = {labels[int(values[1])]}"
        else:  # A name such as "sag > 3" is the event itself.
            event = name if set(name) & set("<>") else f"{name} = 1"
        text = f"{int(happened.sum()):,} of {runs} have {event}"
        if is_sample:
            text += f": a probability of {percent(share)} [{percent(low)}, {percent(high)}]."
        else:
            low, high = 0.0, 1.0
            text += ". They are no sample of the inputs, so that gives no probability."
        return facts._replace(mean=share, low=low, high=high, zeros=1 - share), text + failed
    if labels is not None:
        text = _describe_classes(labels, y, weights)
    else:
        facts, text = _describe_numbers(facts, y, weights)
    return facts, f"Over {runs}, {name} {text}.{failed}"
