"""What a report says of one output, in sentences and pictures.

`Answer.sentences` and `Answer.pictures` list the topics in their order, and each topic is a method.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ..core import Array, Finding, Sample, cached_property, collect_warnings, first_few, varies
from ..inspection import EffectCurve, emulated_curve, main_effects
from ..model_based import Emulator
from . import _pictures as pictures
from ._checks import LISTED, WIDE, constant_inputs, unsettled_ranks
from ._sections import NEGLIGIBLE, SHAPLEY, Account, Section, factor_names
from ._shares import Shares, some_outputs
from ._words import (
    OutputFacts,
    all_of,
    beside_median,
    is_flat,
    joined,
    mean_direction,
    noun_for,
    number,
    percent,
)

#: So many inputs get a curve, and so many are listed with their shares and tried in pairs.
MOST_CURVES, MOST_LISTED = 4, 6

# A test bears out a sentence at this level.
_CLEAR = 0.01

#: Numbers of runs, and the estimates and their bands on so few as (3, output, input, size).
Convergence = tuple[Array, Array]


@dataclass
class Study:
    """All that the estimators found about a table, a design or a model."""

    #: A design's blocks are its groups, and a model's predictions are its outputs.
    sample: Sample
    n_runs: int
    #: Each measure in a fitted `Bootstrap`, by label. The first one leads.
    results: dict[str, Any]
    #: A mask of the drivers for each output, and one for all outputs together.
    is_driver: Mapping[str, Array]
    is_overall_driver: Array
    #: Each output's shares of the variance, and the labels under which the tables show them.
    shares: Mapping[str, Shares]
    share_labels: Sequence[str]
    findings: Sequence[Finding]
    notes: list[str]
    record: Mapping[str, str]
    unit: str = "runs"
    #: Computes the first measure on parts of the runs, for some inputs.
    convergence: Callable[[list[int]], Convergence | None] | None = None
    #: What gives the curves, if the runs do not.
    emulator: Emulator | None = None
    #: Whether it has also made the `sample`, in the place of runs that do not follow the law.
    is_simulated: bool = False
    #: Whether the rows follow the inputs' law, so that a count of them gives a probability.
    is_sample: bool = True
    has_default_measures: bool = False
    #: Whether the outputs are the chances of one output's classes.
    has_classes: bool = False

    @property
    def noun(self) -> str:
        return noun_for(self.unit)

    @property
    def lead(self) -> Any:
        return next(iter(self.results.values()))

    @property
    def level(self) -> float:
        return self.lead.confidence_level

    @cached_property
    def emulated_curve(self) -> Callable[[int], EffectCurve]:
        """Of one input, for all outputs."""
        assert self.emulator is not None
        return cache(partial(emulated_curve, self.emulator, n_bins=None, level=self.level))


class Effect(NamedTuple):
    """How the output follows one input. A curve that would mislead is None."""

    sentence: str
    curve: EffectCurve | None = None
    caption: str = ""
    has_trend: bool = True


def of_one_output(curve: EffectCurve, place: int) -> EffectCurve:
    mean, low, high = curve.of_output(place)
    return replace(curve, mean=mean, low=low, high=high, output_names=curve.output_names[[place]])


def _notable(names: Array, index: Array) -> list[int]:
    """One column of each factor whose share is not negligible, the largest first."""
    by_size = {names[j]: j for j in np.argsort(-index[0], kind="stable").tolist()}
    return [j for j in by_size.values() if index[0, j] >= NEGLIGIBLE]


def _listed_shares(names: Array, index: Array) -> str:
    """A share gets its interval where the estimate alone would mislead."""
    listed = []
    for j in _notable(names, index):
        value, low, high = (percent(round(float(v), 3)) for v in index[:, j].clip(0, 1))
        interval = f" [{low}, {high}]" if index[2, j] - index[1, j] > WIDE else ""
        listed.append(f"{names[j]!r} {value}{interval}")
    return joined(listed, MOST_LISTED, "and {} more above 1%") or "none above 1%"


def interactions_sentence(
    shares: Mapping[str, float], among: str, least: float = NEGLIGIBLE, what: str = "pairs"
) -> str:
    largest = sorted(shares, key=lambda name: -shares[name])[:3]
    listed = "; ".join(f"{k} ({percent(min(shares[k], 1))})" for k in largest if shares[k] > least)
    if not listed:
        return f"No pair of {among} shows an interaction above {percent(least)} of the variance."
    share = "their share of the variance"
    if what == "pairs":  # An interaction of three counts for each of its pairs.
        share = "the share of the variance in all interactions that hold both"
    return f"The {what} that interact most, with {share}: {listed}."


@dataclass
class Answer:
    """For one output of a table or a design. `facts` and `description` are of its distribution."""

    study: Study
    section: Section
    #: None for a decision, whose strategies count as one output.
    facts: OutputFacts | None
    description: str

    def __post_init__(self) -> None:
        study, self.name = self.study, self.section.output
        self.result = study.results[self.section.lead_label]
        self.level = study.level
        self.factors = factor_names(self.result)
        self.shares = study.shares.get(self.name)

    @property
    def number(self) -> int:
        return list(self.study.sample.outputs.names).index(self.name)

    @property
    def totals(self) -> Shares | None:
        """The shares, if they hold total indices that can be trusted."""
        if self.shares is None or self.shares.is_poor:
            return None
        return self.shares if hasattr(self.shares.measure, "total_order_") else None

    @property
    def leaders(self) -> list[int]:
        return self.section.driver_numbers[:MOST_CURVES].tolist()

    @property
    def followed(self) -> list[int]:
        """The inputs in the picture of convergence, which is of the first measure if that ranks."""
        if self.section.ranked_by != self.section.lead_label:
            return []
        return self.leaders or self.section.order[: MOST_CURVES - 1].tolist()

    @property
    def varies(self) -> bool:
        return self.facts is None or varies(self.study.sample.outputs.variables[self.number].values)

    def account(self, convergence: Convergence | None) -> Account:
        """`convergence` is that of the `followed` inputs, for this output alone."""
        if not self.varies:
            return Account([self.constant_sentence()], (), self.description)
        sentences, figures = list(self.sentences()), list(self.pictures(convergence))
        # An event's probability, or the worth of knowing all, is part of the answer.
        if self.facts is None or self.facts.is_event:
            return Account([self.description, *sentences], figures, "", self.opening())
        return Account(sentences, figures, self.description, self.opening())

    def constant_sentence(self) -> str:
        return f"{self.name} never varies."

    def sentences(self) -> Iterator[str]:
        table = self.study.sample.table
        if len(constant_inputs(table, "keep")) == table.n_columns:
            yield "No input varies in these runs, so their effects are unknown. Vary them."
            return
        yield from self.feature_groups()
        if self.totals is not None:
            yield from self.shapley_shares(self.totals, "the explained variance")
        yield from (effect.sentence for effect in self.effects)
        if self.facts is not None and self.facts.is_event:
            yield from self.typical_case()
        if self.totals is not None:
            yield from self.beyond_the_mean()
            yield from self.stand_ins()
            yield from self.total_effects(self.totals)
            if self.totals.unexplained is not None:
                yield from self.determined_columns(self.totals)
            yield from self.interactions(self.totals)
        if self.shares is not None:
            yield from self.fixing(self.shares)
        yield from self.enough_runs()

    def opening(self) -> str:
        totals = self.totals
        if totals is None:
            return ""
        names = factor_names(totals.result)
        if totals.shapley is None:
            indices = totals.index("first_order"), totals.index("total_order")
            return pictures.first_and_total(self.name, names, *indices)
        caption = f"Shapley shares of {self.name}, as parts of the whole variance"
        return pictures.shapley_shares(caption, names, totals.index("shapley"), totals.unexplained)

    def pictures(self, convergence: Convergence | None) -> Iterator[str]:
        sample, shares = self.study.sample, self.shares
        if self.facts is not None:
            y = sample.outputs.variables[self.number].values
            if np.isfinite(y).any():
                weights = sample.sampling.row_weights(len(y))
                classes = sample.outputs.classes.get(self.number)
                yield pictures.distribution(self.name, y, weights, classes)
        curves = [effect.curve for effect in self.effects if effect.curve is not None]
        for sentence, curve, caption, _ in self.effects:
            if curve is not None:
                j = list(sample.table.labels).index(curve.feature)
                x = sample.table.decode(j, sample.table.column(j).astype(float))
                yield pictures.effect_curve(curve, x, curves, caption, sentence)
        if shares is not None and shares.fixing is not None:
            yield pictures.fixing_curve(shares.fixing, shares.unknown)
        if convergence is not None:
            # The lines end at all the runs, as the table has them.
            sizes, lines = convergence
            last = [self.section.lead[end][self.followed] for end in ("importance", "low", "high")]
            yield pictures.convergence(
                f"{self.section.lead_label} against the number of {self.study.unit}",
                np.append(sizes, self.study.n_runs),
                self.section.features[self.followed],
                np.dstack([lines, last]),
            )

    def feature_groups(self) -> Iterator[str]:
        features = self.section.features
        for group in dict.fromkeys(self.factors[self.factors != features]):
            members = first_few(features[self.factors == group], 12)
            yield f"{members} count as one group, {group!r}, and each shows that group's value."

    @cached_property
    def effects(self) -> list[Effect]:
        sample, leaders = self.study.sample, self.leaders
        if self.facts is None or not leaders:
            return []
        if self.study.emulator is not None:
            places = self.study.emulator.table.columns[self.number]
            if len(places) == 1:
                found = {j: self.study.emulated_curve(j) for j in leaders}
                return [
                    self._effect(j, of_one_output(found[j], places[0]), self.facts) for j in found
                ]
        if not self.study.is_sample:
            return []
        y = some_outputs(sample.outputs, [self.number])
        options: dict[str, Any] = {"confidence_level": self.level, **sample.sampling.metadata}
        with collect_warnings(), suppress(ValueError):  # Infinite values have no mean.
            curves = main_effects(sample.table, y, leaders, **options)
            return [self._effect(j, curves[sample.table.labels[j]], self.facts) for j in leaders]
        return []

    def _effect(self, j: int, curve: EffectCurve, facts: OutputFacts) -> Effect:
        subject = f"The mean of {self.name}"
        is_share = facts.is_event or bool(np.isnan(facts.mean))
        if is_share:
            subject, curve = self._class_that_moves_most(curve)
        caption = f"{subject} against {curve.feature}"
        if not is_flat(curve, self.level) or (self._moves_the_mean(j) and np.ptp(curve.mean)):
            text = mean_direction(curve, subject, self.level, is_share=is_share)
            return Effect(self._morris_direction(j) or text, curve, caption)
        if facts.is_event and not curve.is_categorical:
            side = self._side_of_the_event(j)
            if side is not None:
                return Effect(side, curve, caption)
        totals = self.totals
        text = f"{subject} shows no clear trend with {curve.feature!r}"
        if totals is not None:
            _, first_low, first_high = totals.index("first_order")[:, j]
            # A good surrogate shows a weak input better than the runs do. But under dependence, its
            # steps may add up to a change that no run shows.
            is_good = totals.unexplained is not None and totals.unexplained < 0.1
            is_good = is_good and not totals.source.is_dependent
            if is_good and not is_share and first_low > NEGLIGIBLE / 2:
                smooth = totals.curve(j, facts.mean, self.level)
                if np.ptp(smooth.mean):
                    subject = f"In the surrogate, {self.name}"
                    text = mean_direction(smooth, subject, self.level, is_share=False)
                    caption = f"The surrogate of {self.name} against {curve.feature}"
                    return Effect(text, smooth, caption)
            if not totals.is_vague and first_high < totals.index("total_order")[1, j]:
                text += ", which acts through interactions"
        return Effect(self._morris_direction(j) or f"{text}.", curve, caption, has_trend=False)

    def _moves_the_mean(self, j: int) -> bool:
        """A test or a share may show what the bands cannot, since they hold all other effects."""
        tested, totals = self.section.summaries.get("correlation_ratio"), self.totals
        if tested is not None and "pvalue" in tested and tested["pvalue"][j] < _CLEAR:
            return True
        if totals is None:
            return False
        # A far smaller share than the bins' noise would be lost in their curve.
        share = totals.index("first_order")[1, j] * (1 - (totals.unexplained or 0))
        return bool(share > 10 / self.study.n_runs + NEGLIGIBLE)

    def _in_the_event(self) -> Array:
        """A mask of the rows with the rarer outcome."""
        y = self.study.sample.outputs.variables[self.number].values
        values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
        return y == values[::-1][counts[::-1].argmin()]

    def _side_of_the_event(self, j: int) -> str | None:
        """Bins of a few cases each show nothing, though all may lie at one end of an input."""
        sample, inside = self.study.sample, self._in_the_event()
        x = sample.table.column(j).astype(float)
        x, inside = x[~np.isnan(x)], inside[~np.isnan(x)]
        if not (sample.sampling.is_simple and j not in sample.table.recoded and inside.any()):
            return None
        cases, others = x[inside], x[~inside]
        test = stats.mannwhitneyu(cases, others)
        if not test.pvalue < _CLEAR:
            return None
        if test.statistic > len(cases) * len(others) / 2:
            kind, side, end, share = "high", "above", cases.min(), np.mean(x >= cases.min())
        else:
            kind, side, end, share = "low", "below", cases.max(), np.mean(x <= cases.max())
        if share > 3 / 4:  # Most other rows lie there too.
            return None
        return (
            f"The rarer outcome of {self.name} comes with {kind} values of "
            f"{self.section.features[j]!r}: all {len(cases)} cases are at {number(end, x.std())} "
            f"or {side}, as are {percent(round(share, 3))} of the {self.study.unit}."
        )

    def typical_case(self) -> Iterator[str]:
        """Where the rarer outcome of an event happens, by the medians of its cases."""
        sample, typical = self.study.sample, []
        inside, weights = self._in_the_event(), sample.sampling.row_weights(sample.n_rows)
        for j in self.leaders:
            x = sample.table.column(j).astype(float)
            present = ~np.isnan(x)
            if j not in sample.table.recoded and (inside & present).any():
                own, usual = (
                    np.quantile(x[rows], 0.5, weights=weights[rows], method="inverted_cdf")
                    for rows in (inside & present, present)
                )
                typical.append(beside_median(self.section.features[j], own, usual, np.nanstd(x)))
        if typical:
            yield f"A typical case of the rarer outcome has {', '.join(typical)}."

    def _class_that_moves_most(self, curve: EffectCurve) -> tuple[str, EffectCurve]:
        outputs, subject = self.study.sample.outputs, f"The probability of {self.name}"
        place = int(np.ptp(curve.mean.reshape(len(curve.grid), -1), axis=0).argmax())
        if len(curve.output_names) > 1:
            subject += f" = {curve.output_names[place]}"
        elif self.number in outputs.classes:
            last = int(np.nanmax(outputs.variables[self.number].values))
            subject += f" = {outputs.classes[self.number][last]}"
        return subject, of_one_output(curve, place)

    def _morris_direction(self, j: int) -> str | None:
        """The ratio mu / mu* is 1 or -1 if all elementary effects have one sign."""
        summary, feature = self.section.lead, self.section.features[j]
        is_numeric = self.study.sample.table.levels(j) is None
        if "mu_star" not in summary or not is_numeric or sum(self.factors == self.factors[j]) > 1:
            return None
        ratio = summary["mu"][j] / summary["importance"][j]
        if abs(ratio) < 0.8:
            return f"{self.name} rises with {feature!r} at some points, and falls at others."
        verb = "rises" if ratio > 0 else "falls"
        if abs(ratio) < 0.999:
            verb = f"mostly {verb}"
        return f"{self.name} {verb} with {feature!r}."

    def shapley_shares(self, shares: Shares, whole: str) -> Iterator[str]:
        if shares.shapley is not None:
            listed = _listed_shares(factor_names(shares.result), shares.index("shapley"))
            yield f"Shapley shares, which add up to all of {whole}: {listed}."

    def beyond_the_mean(self) -> Iterator[str]:
        """The drivers that only a test of the output's whole distribution finds."""
        summaries = self.section.summaries
        if SHAPLEY not in summaries or "correlation_ratio" not in summaries:
            return
        if self.facts is None or self.facts.is_event or np.isnan(self.facts.mean):
            return  # The chances of classes are all that there is to change.
        is_own = summaries[SHAPLEY]["importance"] < NEGLIGIBLE
        is_own &= summaries["correlation_ratio"]["pvalue"] > _CLEAR
        for j, effect in zip(self.leaders, self.effects, strict=False):
            is_own[j] &= not effect.has_trend
        names = self.section.features[[j for j in self.section.driver_numbers if is_own[j]]]
        if len(names):
            yield (
                f"The spread or shape of {self.name} changes with {all_of(names)}, with no clear "
                "change in its mean."
            )

    def stand_ins(self) -> Iterator[str]:
        pairs = [f"{name!r} for {driver!r}" for name, driver in self.section.stand_ins.items()]
        if pairs:
            yield (
                "Stand-ins, which go with a driver and add little once the drivers are known: "
                f"{', '.join(pairs)}."
            )

    def total_effects(self, shares: Shares) -> Iterator[str]:
        names, total = factor_names(shares.result), shares.index("total_order")
        whole = "the variance"
        if shares.unexplained is not None:
            whole = "the explained variance"
            left = percent(shares.unexplained) if shares.unexplained > 1e-4 else "Under 0.01%"
            yield f"{left} of the variance of {self.name!r} is unexplained by {shares.learner}."
        if _notable(names, total):
            text = f"Total effects, as shares of {whole}: {_listed_shares(names, total)}."
            if shares.source.is_dependent:
                text += f" The {self.study.noun}s are dependent, so each counts only what the"
                text += " others cannot replace."
            yield text

    def determined_columns(self, shares: Shares) -> Iterator[str]:
        for columns, total in shares.determined[:LISTED]:
            yield (
                f"One of {first_few(self.section.features[columns], 8)} follows from the others, "
                "so their own total effects may understate them. Their total as a group is about "
                f"{percent(round(total, 3))}."
            )

    def interactions(self, shares: Shares) -> Iterator[str]:
        names, total = factor_names(shares.result), shares.index("total_order")
        order, terms = _notable(names, total), self.section.interactions
        # Shuffles of dependent inputs would ask the surrogate about rows unlike any in the table.
        if len(order) < 2 or shares.is_vague or shares.source.is_dependent:
            return
        if terms is not None:
            clear = np.where(terms["low"] > 0, terms["importance"], 0)
            by_name = dict(zip(terms["feature"], clear, strict=True))
            yield interactions_sentence(by_name, "inputs", what="inputs")
        elif shares.unexplained is not None:
            features = self.section.features
            pairs = shares.pairs([j for j in order[:MOST_LISTED] if total[1, j] > 0])
            by_name = {f"{features[i]!r} and {features[j]!r}": v for (i, j), v in pairs.items()}
            if max(by_name.values(), default=0) > NEGLIGIBLE and shares.is_bent_sum(order):
                yield self.bent_sum()
            elif by_name:
                yield interactions_sentence(by_name, f"the leading {self.study.noun}s")
        else:
            interacting = [
                names[j] for j in order if total[1, j] > shares.index("first_order")[2, j]
            ]
            if interacting:
                yield (
                    f"Interactions add to the effect of {first_few(interacting)}. A design of the "
                    "second order would tell the pairs."
                )

    def bent_sum(self) -> str:
        return (
            f"The effects add up on another scale of {self.name}, as in a product or a "
            "probability. That is why totals exceed first-order shares."
        )

    def fixing(self, shares: Shares) -> Iterator[str]:
        curve, fixable, limit = shares.fixing, shares.fixable, percent(NEGLIGIBLE)
        unit, noun = self.study.unit, self.study.noun
        if shares.is_poor and not shares.source.has_surrogate:
            yield (
                f"{percent(shares.unexplained or 0)} of the variance of {self.name!r} is "
                f"unexplained by {shares.learner}, so its shares are unknown, and nothing is "
                'called fixable. Try a more flexible model, or model="auto".'
            )
        elif shares.is_poor:
            yield (
                f"No surrogate explains {self.name!r}: the best leaves "
                f"{percent(shares.unexplained or 0)} unexplained. So its shares are unknown, and "
                f"nothing is called fixable. It is mostly noise, or too rough for so few {unit}."
            )
        elif curve is None:
            yield f"The {unit} are too few, or too uneven, to show that any {noun} can be fixed."
        elif not fixable:
            text = f"No {noun} is shown to be fixable for {limit} of the variance."
            if curve.unexplained > NEGLIGIBLE and not shares.noisy:
                text += (
                    f" What is unexplained may be the effect of any {noun}. If it is known to be "
                    "noise, pass noisy=True."
                )
            yield text
        else:
            error = curve.error[list(curve.features).index(fixable[-1])]
            cost = "under 0.01%" if error < 1e-4 else f"about {percent(error)}"
            together = " together" if len(fixable) > 1 else ""
            yield (
                f"Fixing {all_of(fixable)}{together} loses at most {limit} of the variance "
                f"of {self.name!r} ({cost}){self.fixing_provisos(shares)}."
            )

    def fixing_provisos(self, shares: Shares, *, names_output: bool = False) -> str:
        """The end of a sentence that calls some inputs fixable."""
        text = ""
        if shares.fixing is not None and shares.fixing.unexplained > NEGLIGIBLE:
            missed = percent(shares.fixing.unexplained)
            if names_output:
                missed += f" of {self.name!r}"
            if shares.noisy:
                text += f", if the {missed} that is unexplained is noise"
            else:
                text += f", since replicates show the {missed} that is unexplained to be noise"
        if hasattr(shares.measure, "upper_bound_"):
            text += ", if the model has no jumps"
        elif shares.unexplained is None:
            text += ", barring a rare event that no run has met"
        if shares.source.is_dependent:
            text += ". One that depends on others must then be set from them, not held constant"
        return text

    @cached_property
    def doubt(self) -> str | None:
        """Why the first places of the ranking may not hold."""
        section, names, result = self.section, self.factors, self.result
        if not section.drivers:
            return None
        if section.ranked_by == section.lead_label:
            number = list(result.output_names_).index(self.name)
            replicates = result.output_bootstrap_distribution_[number]
        else:
            assert self.shares is not None
            names, replicates = factor_names(self.shares.result), self.shares.shapley_replicates()
        summary = section.summaries[section.ranked_by]
        index = np.array([summary[end] for end in ("importance", "low", "high")])
        doubts = unsettled_ranks(names, index, replicates, *self._contenders())
        if not doubts:
            return None
        return (
            f"The top ranks for {self.name!r} have not settled: {'; '.join(doubts)}. More "
            f"{self.study.unit} would decide, unless the effects are equal."
        )

    def _contenders(self) -> tuple[Array, int]:
        """The drivers and then the inputs that may yet pass them, and how many drivers rank."""
        section = self.section
        ranking = section.driver_numbers
        if section.ranked_by == SHAPLEY:  # It cannot order those that change only the spread.
            is_notable = section.summaries[SHAPLEY]["importance"][ranking] >= NEGLIGIBLE
            ranking = ranking[: max(is_notable.sum(), 1)]
        is_other = ~section.is_driver & ~np.isin(section.features, list(section.stand_ins))
        return np.r_[ranking, section.order[is_other[section.order]]], len(ranking)

    def enough_runs(self) -> Iterator[str]:
        section, unit = self.section, self.study.unit
        if not section.drivers:
            highest = number(section.lead["high"].max())
            room = f"room for a {section.lead_label} of up to {highest}"
            yield f"These {unit} leave {room}. More would narrow that."
            return
        order, count = self._contenders()
        count = len(set(self.factors[order[: min(count, 3)]]))
        what = "the leader" if count == 1 else f"the order of the first {count} drivers"
        yield self.doubt or f"The {unit} are enough to settle {what}."
