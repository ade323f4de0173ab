"""Many outputs at once: their aggregate, and how the drivers change along them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ..core import Array, first_few
from . import parts
from ._accounts import fixing_provisos
from ._findings import FIXING_TOLERANCE
from ._sections import INDICES, TOTAL_EFFECT, Account, Section, other_indices
from ._totals import Shares

#: With more outputs, a report gives their aggregate in the place of each one's part.
MOST_OUTPUTS = 12
# Layout: the lines of a picture, and the stretches of outputs that are listed.
_LINES, _MOST_STRETCHES = 5, 10


def _stretches(sections: Sequence[Section]) -> Iterator[str]:
    """Which input leads, for each run of neighbouring outputs."""
    found = [(key, list(own)) for key, own in groupby(sections, lambda s: s.drivers[:1])]
    if len(found) <= _MOST_STRETCHES:
        for leader, (first, *rest) in found:
            where = f"From {first.output} to {rest[-1].output}" if rest else f"For {first.output}"
            yield f"{where}, {f'{leader[0]!r} leads' if leader else 'no input stands out'}."
        return
    names, counts = np.unique([s.drivers[0] for s in sections if s.drivers], return_counts=True)
    order = np.argsort(-counts, kind="stable")[:_MOST_STRETCHES]
    listed = ", ".join(f"{str(names[j])!r} in {counts[j]}" for j in order)
    yield f"The inputs that lead most of the {len(sections)} outputs: {listed}."


def _picture(label: str, sections: Sequence[Section], leaders: Array) -> str:
    own = [section for section in sections if label in section.summaries]
    names = ("importance", "low", "high")
    lines = np.array([[section.summaries[label][n][leaders] for n in names] for section in own])
    outputs = np.array([section.output for section in own], dtype=object)
    return parts.outputs_picture(label, outputs, list(own[0].features[leaders]), lines.T)


def _fixing(fixable: Mapping[str, list[str]], shares: Mapping[str, Shares]) -> str:
    common = [f for f in next(iter(fixable.values())) if all(f in o for o in fixable.values())]
    limit, provisos = parts.percent(FIXING_TOLERANCE), ""
    if not common:
        return f"No input is shown to be fixable for {limit} of the variance of every output."
    if shares:
        hardest = min(fixable, key=lambda name: shares[name].explained or 0)
        provisos = fixing_provisos(shares[hardest], hardest)
    return (
        f"Fixing {first_few(common, 12)} loses at most {limit} of the variance of any "
        f"output{provisos}."
    )


def _surrogates(shares: Mapping[str, Shares], is_averaged: bool) -> Iterator[str]:
    """How far the total effects can be trusted, and why the table may lack them."""
    own = {name: s for name, s in shares.items() if s.has_surrogate}
    if poor := [name for name, s in own.items() if s.is_poor]:
        yield (
            f"No surrogate explains {first_few(poor)}, which may be mostly noise, or too rough for "
            "so few runs. So the total effects there are unknown."
        )
    elif own:
        least = parts.percent(min(s.explained or 0 for s in own.values()))
        yield (
            f"The total effects are those of surrogates that explain at least {least} of each "
            "output's variance. The rest is unexplained."
        )
    if own and not is_averaged:
        yield (
            "The table has no average of the total effects, since no one surrogate explains all "
            "the outputs. The CSV and JSON files have them by output."
        )


def overview(
    results: Mapping[str, Any],
    sections: Sequence[Section],
    is_driver: Array,
    fixable: Mapping[str, list[str]],
    shares: Mapping[str, Shares],
    totals: Shares | None = None,
) -> Section:
    """`totals` are those of the aggregate, if one surrogate explains all varying outputs."""
    summaries = {label: r.summary() for label, r in results.items() if label != TOTAL_EFFECT}
    for label, summary in summaries.items():  # A model's measures share one fit and its columns.
        for name in other_indices(summary):
            if label in INDICES or name in INDICES:
                del summary[name]
    features = sections[0].features
    if totals is not None:
        summaries[TOTAL_EFFECT] = totals.summary("total_order", features)
    name = f"the {len(sections)} outputs together"
    section = Section(name, summaries, is_driver, None)
    sentences = [*_stretches(sections), *_surrogates(shares, totals is not None)]
    if fixable:
        sentences.append(_fixing(fixable, shares))
    leaders = section.order[: np.clip(is_driver.sum(), 1, _LINES)]
    labels = [next(iter(summaries)), *[TOTAL_EFFECT] * (totals is not None)]
    summary = (
        "The table averages over the outputs that vary: shares of the variance by each output's "
        "variance, and the other measures equally. The CSV and JSON files have every output's rows."
    )
    pictures = [_picture(label, sections, leaders) for label in labels]
    return Section(name, summaries, is_driver, None, Account(sentences, pictures, summary))
