"""How large each misfit is, whether that would change any conclusion, and what mends it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmjive.checks.statistics import Key
from pmjive.estimates.state import State
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array


class Kind(NamedTuple):
    size: Callable[[float, float], float]  # from the observed and the replicated value
    unit: str  # with a place for the size
    serious: float  # the size from which a misfit is taken to bear on conclusions
    advice: str


def _beyond(observed: float, replicated: float) -> float:
    """For root mean squares, whose squares add."""
    return float(np.sqrt(max(observed**2 - replicated**2, 0)))


def _excess(observed: float, replicated: float) -> float:
    return max(observed - replicated, 0)


KINDS = {
    "shared_correlation": Kind(
        _beyond,
        "a correlation of {:.2f}",
        0.3,
        "More correlation than the shared components explain, between {where}. {sharing}",
    ),
    "leftover_eigenvalue": Kind(
        _excess,
        "{:.1%} of the variance",
        0.02,
        "Correlated features that no component explains, in {where}. {rank}",
    ),
    "unequal_noise": Kind(
        lambda seen, made: _beyond(seen, made) / 2,
        "noise sd varying by {:.0%}",
        0.2,
        "Features differ in their noise, in {where}. Use noise='pooled', or noise='diagonal'.",
    ),
    "skewness": Kind(_beyond, "a skewness of {:.2f}", 1.0, "Skewed features in {where}. {shape}"),
    "heavy_tails": Kind(
        _excess,
        "an excess kurtosis of {:.1f}",
        3.0,
        "Heavier tails than expected in {where}. {tails}",
    ),
    "outlier": Kind(
        _excess,
        "{:.1f} sd too far out",
        8.0,
        "Outlying subjects in {where}. Check their data{robust}.",
    ),
    "zeros": Kind(
        lambda seen, made: abs(seen - made),
        "{:.1%} of the cells",
        0.05,
        "The wrong number of zeros in {where}. {counts}",
    ),
    "overdispersion": Kind(
        _excess, "{:.0%} more spread", 0.2, "Counts vary more than expected in {where}. {counts}"
    ),
    "level_frequencies": Kind(
        _excess,
        "{:.1%} of the answers",
        0.05,
        "Levels are not used as often as expected in {where}. Merge the rarest, or look for "
        "groups of subjects to add as covariates.",
    ),
    "calibration": Kind(
        _excess,
        "probabilities off by {:.2f}",
        0.05,
        "Predicted probabilities miss the observed frequencies in {where}. Look for covariates "
        "that are missing, and for features that exclude each other.",
    ),
}


class Size(NamedTuple):
    value: float
    text: str
    severity: float  # 1 where it starts to matter


def size_of(state: State, key: Key, observed: float, replicated: Array) -> Size:
    name, blocks = key
    if not blocks:  # the user's own, whose units we do not know
        distance = abs(observed - replicated.mean()) / max(replicated.std(), 1e-300)
        return Size(distance, f"{min(distance, 999):.1f} sd from the replicates", 1.0)
    kind = KINDS[name]
    value = kind.size(observed, float(replicated.mean()))
    if name == "leftover_eigenvalue":  # from units of noise to a share of the block
        steps = state.preprocessing
        k = blocks[0]
        explained = state.parameters.flat().variance_shares(steps.slices)[:, k].sum(axis=-1).mean()
        value *= (1 - explained) / steps.n_features[k]
    return Size(value, kind.unit.format(value), value / kind.serious)


def in_words(state: State, flagged: dict[Key, tuple[Size, Array]], extremeness: Array) -> list[str]:
    """Advice for each statistic, the largest misfit first; `flagged` has the replicated values."""
    places: dict[tuple[bool, str, str], list[str]] = {}
    for (name, blocks), (size, made) in sorted(flagged.items(), key=lambda x: -x[1][0].severity):
        place = " and ".join(quote(state.structure.names[k]) for k in blocks)
        advice = ""
        details = size.text
        if name == "outlier" and blocks:
            misfit = np.nan_to_num(extremeness[:, blocks[0]], nan=-np.inf)
            worst = np.argsort(-misfit)[: np.clip(np.sum(misfit > made.mean()), 1, 5)]
            details = f"above all {listing(state.need_subjects('checks').labels[worst])}; {details}"
        if blocks:
            advice = KINDS[name].advice.format(where="\0", **_remedies(state, blocks[0]))
        places.setdefault((size.severity >= 1, name, advice), []).append(f"{place} ({details})")
    return [
        ("Could change conclusions: " if serious else "Detectable, but small: ")
        + advice.replace("\0", ", ".join(where))
        if advice
        else f"The model does not reproduce your statistic {quote(name)}{where[0]}."
        for (serious, name, advice), where in places.items()
    ]


def _remedies(state: State, k: int) -> dict[str, str]:
    steps = state.preprocessing
    learnt = state.sharing is not None
    family = steps.codings[k].family.name if k in steps.codings else "gaussian"
    counts = "Try a zero-inflated pj.Family, and check the exposure."
    counts = "Use family='negativebinomial'." if family == "poisson" else counts
    shape = "Transform them, by a logarithm or by ranks."
    tails = "Use family='t', or transform them."
    if steps.suggested and steps.suggested[k]:
        shape = tails = f"Use family={steps.suggested[k]!r}."
    elif family != "gaussian":
        counted = steps.codings[k].support == "count"
        shape = tails = counts if counted else "Look for groups of subjects to add as covariates."
    more = "Fit with **fit.ranks and a higher {}, and compare by cross_validate."
    return {
        "sharing": more.format("joint_rank")
        if learnt
        else "Raise joint_rank, give just those blocks a component in partial_ranks, or leave the "
        "ranks out.",
        "rank": more.format("individual rank")
        if learnt
        else "Raise the individual rank, or leave the ranks out.",
        "shape": shape,
        "tails": tails,
        "robust": ", or use family='t'" * (family == "gaussian"),
        "counts": counts,
    }
