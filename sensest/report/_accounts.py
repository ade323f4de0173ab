"""The answer for each output, in sentences and pictures."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Array, Sample, cached_property, collect_warnings, first_few, unwrap
from ..inference import FitArguments, FittedMeasure, growing_samples
from ..inspection import EffectCurve, main_effects
from . import _findings as findings
from . import parts
from ._sections import TOTAL_EFFECT, Account, Section
from ._totals import Shares, some_outputs
from .parts import percent

# Layout: the inputs that get a curve and a sentence, and those whose pairs are tried.
LEADERS, _PAIRED = 4, 6
# Judgements: smaller shares of the variance are not worth a sentence, and a surrogate that explains
# the second shows a weak input better than the runs do.
NOTABLE, _GOOD_FIT = 0.01, 0.9
# A judgement: a share with a wider interval is not quoted without it.
_WIDE = 0.2
# A limit on the work: resamples for a band that is only looked at.
_BAND_RESAMPLES = 16

Growth = tuple[Array, Sequence[str], Array]


def fixing_sentence(shares: Shares, output: str) -> str:
    curve, fixable, limit = shares.fixing, shares.fixable, percent(findings.FIXING_TOLERANCE)
    assert curve is not None
    if not fixable:
        text = f"No input is shown to be fixable for {limit} of the variance."
        if curve.unexplained > findings.FIXING_TOLERANCE and not shares.noisy:
            text += (
                f" The {percent(curve.unexplained)} that is unexplained may be the effect of any "
                "input. If it is known to be noise, pass noisy=True."
            )
        return text
    last = list(curve.features).index(fixable[-1])
    cost = "under 0.01%" if curve.error[last] < 1e-4 else f"about {percent(curve.error[last])}"
    return (
        f"Fixing {first_few(fixable, 12)}{' together' * (len(fixable) > 1)} loses at most {limit} "
        f"of the variance of {output!r} ({cost}){fixing_provisos(shares)}."
    )


def fixing_provisos(shares: Shares, output: str | None = None) -> str:
    """The end of a sentence that calls some inputs fixable."""
    text = ""
    if shares.fixing is not None and shares.fixing.unexplained > findings.FIXING_TOLERANCE:
        missed = percent(shares.fixing.unexplained)
        if output is not None:
            missed += f" of {output!r}"
        if shares.noisy:
            text += f", if the {missed} that is unexplained is noise"
        else:
            text += f", since replicates show the {missed} that is unexplained to be noise"
    if hasattr(shares.measure, "upper_bound_"):
        text += ", if the model has no jumps"
    elif not shares.has_surrogate:
        text += ", barring a rare event that no run has met"
    if shares.is_dependent:
        text += ". An input that depends on others must then be set from them, not held constant"
    return text


def _share(index: Array) -> str:
    """With its interval, where the estimate alone would mislead."""
    value, low, high = (percent(round(float(v), 3)) for v in index.clip(0, 1))
    return value + f" [{low}, {high}]" * bool(index[2] - index[1] > _WIDE)


def _largest(names: Array, index: Array) -> list[int]:
    """One column of each factor that has a notable share, the largest first."""
    by_size = {names[j]: j for j in np.argsort(-index[0], kind="stable").tolist()}
    return [j for j in by_size.values() if index[0, j] >= NOTABLE]


def _listed(names: Array, index: Array) -> str:
    order = _largest(names, index)
    listed = [f"{names[j]!r} {_share(index[:, j])}" for j in order[:_PAIRED]]
    if len(order) > _PAIRED:
        listed.append(f"and {len(order) - _PAIRED} more above 1%")
    return ", ".join(listed) or "none above 1%"


def shapley_sentence(names: Array, shapley: Array, whole: str) -> str:
    return f"Shapley shares, which add up to all of {whole}: {_listed(names, shapley)}."


def group_sentences(names: Array, shares: Shares) -> Iterator[str]:
    for columns, total in shares.determined[: findings.LISTED]:
        yield (
            f"{first_few(names[columns], 8)} determine each other, so their own total effects "
            f"understate them. As a group they have a total effect of {percent(round(total, 3))}."
        )


def pairs_sentence(pairs: Sequence[tuple[str, float]], among: str, least: float) -> str:
    """`pairs` has each one's name and share, the largest first."""
    if listed := [f"{name} ({percent(share)})" for name, share in pairs[:3] if share > least]:
        return (
            f"The pairs that interact most, with their share of the variance: {'; '.join(listed)}."
        )
    return f"No pair of {among} shows an interaction above {percent(least)} of the variance."


def growth(
    estimator: Any, data: FitArguments, level: float, seed: int, n_sizes: int = 4
) -> tuple[Array, Array] | None:
    """Smaller numbers of runs, and the estimates with their bands as (3, output, input, size)."""
    with collect_warnings(), suppress(ValueError):  # a part of the runs may be too few
        whole = FittedMeasure(estimator, data)
        plan = whole.plan()
        total = plan.n_units if plan.groups is None else int(plan.groups.sizes.sum())
        fewest = 24 if plan.unit == "row" else 8
        if sizes := [total >> k for k in range(1, n_sizes + 1) if total >> k >= fewest]:
            rng = np.random.default_rng(seed)
            runs, steps = growing_samples(whole, sizes, True, _BAND_RESAMPLES, level, "auto", rng)
            found = [
                [r.estimates.indices["importances"], *r.interval("importances")] for _, r in steps
            ]
            return np.array(runs), np.moveaxis(np.array(found), 0, -1)
    return None


@dataclass
class Narrator:
    """`sample` has the runs, in blocks if they are a design's. `lead` ranks the inputs."""

    sample: Sample
    section: Section
    lead: Any
    shares: Shares | None
    level: float

    @cached_property
    def output(self) -> int | None:
        """None for decisions, which count as one output."""
        names = list(self.sample.outputs.names)
        return names.index(self.section.output) if self.section.output in names else None

    @cached_property
    def facts(self) -> tuple[parts.OutputFacts, str]:
        assert self.output is not None
        sample = self.sample
        return parts.describe_output(sample.outputs, self.output, sample.sampling, self.level)

    @property
    def trusted(self) -> Shares | None:
        has_totals = self.shares is not None and hasattr(self.shares.measure, "total_order_")
        return self.shares if has_totals and self.shares and not self.shares.is_poor else None

    @cached_property
    def leaders(self) -> list[int]:
        section = self.section
        return [j for j in section.order[:LEADERS].tolist() if section.matters[j]]

    @cached_property
    def factors(self) -> Array:
        """For each input, its own name or that of its feature group."""
        measure = unwrap(self.lead).measure
        if not hasattr(measure, "feature_group_"):
            return self.section.features
        return measure.group_names_[measure.feature_group_]

    def _morris_direction(self, j: int) -> str | None:
        summary, name = next(iter(self.section.summaries.values())), self.section.output
        is_alone = np.sum(self.factors == self.factors[j]) == 1
        if "mu_star" not in summary or not is_alone or self.sample.table.levels(j) is not None:
            return None
        feature, ratio = repr(self.section.features[j]), summary["mu"][j] / summary["importance"][j]
        if abs(ratio) < 0.8:
            return f"{name} rises with {feature} at some points, and falls at others."
        verb = "mostly " * bool(abs(ratio) < 0.999) + ("rises" if ratio > 0 else "falls")
        return f"{name} {verb} with {feature}."

    def _curve(self, j: int, curve: EffectCurve) -> tuple[EffectCurve, str, str]:
        """The curve of one output or class, its sentence, and its caption."""
        name, feature, level = self.section.output, curve.feature, self.level
        facts, shares = self.facts[0], self.trusted
        subject, is_share = f"The mean of {name}", facts.is_event or np.isnan(facts.mean)
        if is_share:
            place = int(np.ptp(curve.mean.reshape(len(curve.grid), -1), axis=0).argmax())
            outputs, which = self.sample.outputs, ""
            if len(curve.output_names) > 1:
                which = f" = {curve.output_names[place]}"
            elif (classes := outputs.classes.get(own := self.output or 0)) is not None:
                which = f" = {classes[int(np.nanmax(outputs.variables[own].values))]}"
            subject, curve = f"The probability of {name}{which}", _of_one_output(curve, place)
        caption = f"{subject} against {feature}"
        if not parts.is_flat(curve, 0, level):
            text = parts.mean_direction(curve, 0, subject, level, is_share=is_share)
            return curve, self._morris_direction(j) or text, caption
        is_clear = shares is not None and shares.index("first_order")[1, j] > NOTABLE / 2
        # Under dependence, the surrogate's steps may add up to a change that no run shows.
        is_clear = is_clear and shares is not None and not shares.is_dependent
        if shares and is_clear and not is_share and (shares.explained or 0) > _GOOD_FIT:
            smooth = shares.curve(j, facts.mean, level)
            if np.ptp(smooth.mean):
                text = parts.mean_direction(
                    smooth, 0, f"In the surrogate, {name}", level, is_share=False
                )
                return smooth, text, f"The surrogate of {name} against {feature}"
        text = f"{subject} shows no clear trend with {feature!r}"
        if (
            shares
            and not shares.is_vague
            and shares.index("first_order")[2, j] < shares.index("total_order")[1, j]
        ):
            text += ", which acts through interactions"
        return curve, self._morris_direction(j) or f"{text}.", caption

    @cached_property
    def curves(self) -> list[tuple[EffectCurve, str, str]]:
        sample = self.sample
        if self.output is None or not self.leaders:
            return []
        with collect_warnings(), suppress(ValueError):  # infinite values have no mean
            y = some_outputs(sample.outputs, [self.output])
            metadata: dict[str, Any] = sample.sampling.metadata
            found = main_effects(
                sample.table, y, self.leaders, confidence_level=self.level, **metadata
            )
            return [self._curve(j, found[sample.table.labels[j]]) for j in self.leaders]
        return []

    def _variance_sentences(self, shares: Shares) -> Iterator[str]:
        section, total = self.section, shares.index("total_order")
        names = section.features if TOTAL_EFFECT in section.summaries else self.factors
        order = _largest(names, total)
        if shares.shapley is not None:
            yield shapley_sentence(names, shares.index("shapley"), "the explained variance")
        start = "Total effects, as shares of the variance"
        if shares.unexplained is not None:
            start = "Total effects, as shares of the explained variance"
            unexplained = percent(np.ceil(1e4 * shares.unexplained) / 1e4)
            yield (
                f"{unexplained} of the variance of {section.output!r} is unexplained by "
                f"{shares.kind}."
            )
        if order and shares.is_dependent:
            yield (
                f"{start}: {_listed(names, total)}. The inputs are dependent, so each counts only "
                "what the others cannot replace."
            )
        elif order:
            yield f"{start}: {_listed(names, total)}."
        if shares.has_surrogate:
            yield from group_sentences(section.features, shares)
        # Shuffles of dependent inputs would ask the surrogate about rows unlike any in the table.
        if len(order) < 2 or shares.is_vague or shares.is_dependent:
            return
        if (terms := section.interactions) is not None:
            clear = np.where(terms["low"] > 0, terms["importance"], 0)
            pairs = sorted(zip(terms["feature"], clear, strict=True), key=lambda pair: -pair[1])
            yield pairs_sentence(pairs, "inputs", NOTABLE).replace("pairs that", "inputs that")
        elif shares.has_surrogate:
            found = shares.pairs([j for j in order[:_PAIRED] if total[1, j] > 0])
            named = [
                (" and ".join(map(repr, section.features[list(p)])), v) for p, v in found.items()
            ]
            if named:
                named.sort(key=lambda pair: -pair[1])
                yield pairs_sentence(named, "the leading inputs", NOTABLE)
        else:
            first = shares.index("first_order")
            if joint := [names[j] for j in order if total[1, j] > first[2, j]]:
                yield (
                    f"Interactions add to the effect of {first_few(joint)}. A design of the "
                    "second order would tell the pairs."
                )

    def _enough(self) -> str:
        section, label = self.section, next(iter(self.section.summaries))
        place = list(self.lead.output_names_).index(section.output)
        count = len(set(self.factors[section.is_driver]))
        if section.drivers and not count:
            return "No input stands out alone in these runs, so all rests on the surrogate."
        if not count:
            highest = parts.number(section.summaries[label]["high"].max())
            return (
                f"These runs leave room for a {label} of up to {highest}. More would narrow that."
            )
        named = label if "pvalue" in section.summaries[label] else ""
        for note in findings.settling_notes(
            self.lead, place, section.output, int(section.is_driver.sum()), named
        ):
            return note
        what = "the leader" if count == 1 else f"the order of the first {min(count, 3)} drivers"
        return f"The runs are enough to settle {what}, by {label}."

    def sentences(self) -> Iterator[str]:
        features, table = self.section.features, self.sample.table
        if not any(findings.input_varies(table.column(j), "keep") for j in range(table.n_columns)):
            yield "No input varies in these runs, so their effects are unknown. Vary them."
            return
        for group in dict.fromkeys(self.factors[self.factors != features]):
            members = first_few(features[self.factors == group], 12)
            yield f"{members} count as one group, {group!r}, and each shows that group's value."
        yield from (text for _, text, _ in self.curves)
        shares, name = self.shares, self.section.output
        if self.trusted is not None:
            yield from self._variance_sentences(self.trusted)
        if shares is not None and shares.is_poor:
            yield (
                f"No surrogate explains {name!r}: the best leaves "
                f"{percent(shares.unexplained or 0)} unexplained. So its shares are unknown, and "
                "nothing is called fixable. It is mostly noise, or too rough for so few runs."
            )
        elif shares is not None and shares.fixing is not None:
            yield fixing_sentence(shares, name)
            if both := [feature for feature in self.section.drivers if feature in shares.fixable]:
                cause = (
                    "a link to other inputs"
                    if shares.is_dependent
                    else "an effect that holds little variance"
                )
                yield (
                    f"A driver that can be fixed ({first_few(both)}) stands out through {cause}, "
                    "or by chance."
                )
        elif shares is not None:
            yield "The runs are too few, or too uneven, to show that any input can be fixed."
        yield (enough := self._enough())
        totals = self.section.summaries.get(TOTAL_EFFECT)
        if totals is not None and self.trusted and "not settled" in enough:
            order = np.argsort(-totals["importance"], kind="stable")[:4]
            is_apart = totals["low"][order[:-1]] > totals["high"][order[1:]]
            if count := int(np.logical_and.accumulate(is_apart).sum()):
                first = first_few(self.section.features[order[:count]])
                yield f"By total effect the runs do settle what comes first: {first}."

    def _summary(self) -> str:
        if self.output is not None:
            return self.facts[1]
        measure = next(iter(self.section.summaries))
        low, high = (parts.number(float(end)) for end in self.lead.intervals_["evpi"])
        value = parts.number(self.lead.estimator_.estimator_.evpi_)
        return (
            f"The value of perfect information is {value} [{low}, {high}], in the outputs' units. "
            f"No input's {measure} can be more."
        )

    def pictures(self, grown: Growth | None) -> Iterator[str]:
        outputs, section, shares = self.sample.outputs, self.section, self.trusted
        if shares is not None and shares.shapley is not None:
            yield parts.shapley_picture(
                section.features, shares.index("shapley"), shares.unexplained
            )
        if (j := self.output) is not None and np.isfinite(outputs.variables[j].values).any():
            weights = self.sample.sampling.row_weights(outputs.n_rows)
            y, classes = outputs.variables[j].values, outputs.classes.get(j)
            yield parts.distribution_picture(section.output, y, weights, classes)
        if self.curves:
            curves, texts, captions = zip(*self.curves, strict=True)
            yield from parts.effect_pictures(curves, 0, texts, captions)
        if shares is not None and shares.shapley is None:
            indices = shares.index("first_order"), shares.index("total_order")
            yield parts.shares_picture(section.features, *indices)
        if self.shares is not None and self.shares.fixing is not None:
            yield parts.fixing_picture(
                self.shares.fixing, findings.FIXING_TOLERANCE, self.shares.unknown
            )
        if grown is not None:
            what = f"{next(iter(section.summaries))} against the number of runs"
            yield parts.convergence_picture(what, *grown)

    def account(self, grown: Growth | None) -> Account:
        facts = None if self.output is None else self.facts[0]
        if self.output is not None and not findings.varies(
            self.sample.outputs.variables[self.output].values
        ):
            return Account([f"{self.section.output} never varies."], (), self._summary())
        sentences, summary = list(self.sentences()), self._summary()
        # An event's probability, or the worth of knowing all, is part of the answer.
        if facts is None or facts.is_event:
            sentences, summary = [summary, *sentences], ""
        return Account(sentences, list(self.pictures(grown)), summary)

    def ending_at_whole(self, sizes: Array, by_input: Mapping[int, Array], n_runs: int) -> Growth:
        """The leaders' estimates on fewer runs, and on all of them as the table has them."""
        summary = next(iter(self.section.summaries.values()))
        last = np.array([summary[name] for name in ("importance", "low", "high")])
        lines = np.array([np.c_[own, last[:, j]] for j, own in by_input.items()])
        return np.r_[sizes, n_runs], list(self.section.features[list(by_input)]), lines


def _of_one_output(curve: EffectCurve, place: int) -> EffectCurve:
    mean, low, high = curve.of_output(place)
    return replace(curve, mean=mean, low=low, high=high, output_names=curve.output_names[[place]])
