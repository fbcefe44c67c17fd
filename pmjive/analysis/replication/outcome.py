"""How well an outcome is predicted in held-out subjects: the measures, and their standard errors.

Each measure is a function of the rows' weights, so that whole clusters can be reweighted at random
(the Bayesian bootstrap; Rubin, 1981), which unlike a resample never loses a rare class.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from sklearn import metrics
from statsmodels.duration.survfunc import SurvfuncRight

from pmjive.data.outcomes import FEW, Outcome
from pmjive.support.types import Array

Measure = Callable[[Array], float]

# With this many, a standard error is known to 7%.
_REPLICATES = 100
# Pairs are formed among at most this many rows at once, which bounds the memory.
_PAIRED = 2000
# The Brier score is averaged over this many times.
_TIMES = 20


def strata(outcome: Outcome, values: Array) -> Array:
    """What the folds keep in proportion: the classes, the events, or only who has an outcome."""
    known = ~np.isnan(values[:, 0])
    kinds: Array = np.where(known, values[:, 0] if outcome.levels else values[:, 1], -1).astype(int)
    return kinds + 1


def horizons(values: Array) -> Array:
    """From the 10th to the 80th percentile of the times; few are still followed after that.

    Nobody is known to survive the last time. If a study's end makes that a common one, the
    percentiles are those of the earlier times.
    """
    times = values[~np.isnan(values[:, 0]), 0]
    if np.quantile(times, 0.8) == times.max():
        earlier = times[times < times.max()]
        times = earlier if len(earlier) else times / 2
    first, last = np.quantile(times, [0.1, 0.8])
    return np.unique(np.linspace(first, last, _TIMES))


def judged_classes(classes: Array, person: Array) -> Array:
    """Those with enough people for an ROC curve; or all, if fewer than two have."""
    sizes = pd.Series(person).groupby(classes).nunique()
    common = sizes.index[sizes >= FEW]
    judged: Array = (common if len(common) > 1 else sizes.index).to_numpy(dtype=int)
    return judged


def table(
    outcome: Outcome,
    values: Array,
    predictions: Sequence[Mapping[str, Array]],
    fold: Array,
    clusters: Array,
    person: Array,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A row for each of the `predictions`, and each measure with its standard error."""
    known = ~np.isnan(values[:, 0])
    rows = []
    weights = rng.exponential(size=(_REPLICATES, clusters.max() + 1))[:, clusters[known]]
    for arrays in predictions:
        given = {name: x[known] for name, x in arrays.items()}
        by_measure = {}
        for name, measure in measures(
            outcome, values[known], given, fold[known], person[known]
        ).items():
            by_measure[name] = measure(np.ones(known.sum()))
            by_measure[f"{name}_se"] = float(np.std([measure(w) for w in weights], ddof=1))
        rows.append(by_measure)
    return pd.DataFrame(rows)


def measures(
    outcome: Outcome, values: Array, predicted: Mapping[str, Array], fold: Array, person: Array
) -> dict[str, Measure]:
    y = values[:, 0]
    if outcome.kind == "number":
        return {"r2": lambda w: metrics.r2_score(y, predicted["estimate"], sample_weight=w)}
    if outcome.kind == "survival":
        errors = brier_terms(values, predicted["survival"], horizons(values))
        return {
            "concordance": concordance(values, predicted["risk"], fold),
            "brier": lambda w: np.average(errors, weights=w),
        }
    chance = predicted["probability"]
    losses = -np.log(chance[np.arange(len(y)), y.astype(int)].clip(1e-15))
    areas = [_area(y == c, chance[:, c]) for c in judged_classes(y, person)]
    return {
        "log_loss": lambda w: np.average(losses, weights=w),
        "auc": lambda w: np.mean([x(w) for x in areas]),
    }


def _area(members: Array, scores: Array) -> Measure:
    """Under one class's ROC curve against the rest: the chance that a member scores higher."""
    rank = np.unique(scores, return_inverse=True)[1]

    def measure(w: Array) -> float:
        inside, outside = (np.bincount(rank, w * flags) for flags in (members, ~members))
        return float(inside @ (outside.cumsum() - outside / 2) / (inside.sum() * outside.sum()))

    return measure


def concordance(values: Array, risk: Array, fold: Array) -> Measure:
    """Harrell's C: of the pairs in which one is known to fail first, the share where that one has
    the higher risk. Each fold has its own model, so pairs are formed within folds.
    """
    parts: list[Sequence[Array]] = []
    for members in (np.flatnonzero(fold == i) for i in np.unique(fold)):
        number = len(members) // _PAIRED + 1
        for rows in (members[i::number] for i in range(number)):
            time, event = values[rows].T
            first = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
            pairs = (first & (event[:, None] > 0)).astype("f4")
            gap = risk[rows, None] - risk[rows]
            parts.append(
                (rows, pairs * np.where(np.abs(gap) < 1e-8, 0.5, gap > 0).astype("f4"), pairs)
            )

    def measure(w: Array) -> float:
        right, every = np.sum(
            [[w[rows] @ x @ w[rows] for x in both] for rows, *both in parts], axis=0
        )
        return float(right / every) if every else np.nan

    return measure


def brier_terms(values: Array, survival: Array, times: Array) -> Array:
    """(row): squared errors of the `survival` (row, time), averaged over the times.

    They are weighted by the inverse probability of not being censored (Graf et al., 1999): up to
    each of the times for those still followed, and up to just before it for an event.
    """
    (time, event) = values.T
    failed = values[:, :1] <= times
    # Where an event and a censoring are tied, the event comes first.
    sooner = time - event * 1e-9 * time.max()
    uncensored = kaplan_meier(sooner, 1 - event)
    weights = np.where(
        failed, (event / uncensored(sooner).clip(1e-12))[:, None], 1 / uncensored(times).clip(1e-12)
    )
    squares = weights * np.square(1 - failed - survival)
    terms: Array = trapezoid(squares, times) / np.ptp(times) if len(times) > 1 else squares[:, 0]
    return terms


def kaplan_meier(time: Array, event: Array) -> Callable[[Array], Array]:
    if not event.any():
        return np.ones_like
    with np.errstate(divide="ignore", invalid="ignore"):  # in its standard errors, where it is 0
        curve = SurvfuncRight(time, event)
    return lambda at: np.r_[1, curve.surv_prob][curve.surv_times.searchsorted(at, "right")]
