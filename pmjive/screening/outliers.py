"""How unusual a subject's block is as a whole, and how much its blocks disagree.

A block can lie far from the norm, break the pattern among its own features, or have one wild value.
Each has a measure, and the block's statistic is the largest of the three, once they are on one
scale. Real subjects are far more varied than chi-squared allows, so a p-value is the statistic's
rank among held-out subjects (cross-conformal prediction; Vovk, 2015).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates.state import State
from pmjive.screening import variates
from pmjive.screening.comparison import Comparison
from pmjive.screening.deviations import z_scores
from pmjive.support.types import Array

#: The share of the reference whose spread puts measures on one scale, and gives the far tail.
_TAIL = 0.1


class Measures(NamedTuple):
    """Of some rows. The z-scores are (row, all features), and the rest are NaN without data."""

    from_norm: Array  # z given the covariates
    from_block: Array  # z given the block's other features
    from_others: Array  # z given the other blocks
    disagreement: Array  # (row, block): of each block with the others

    @classmethod
    def unpacked(cls, table: Array, n_features: int) -> "Measures":
        return cls(*np.split(table, n_features * np.arange(1, 4), axis=1))


class Verdict(NamedTuple):
    p_value: Array  # (row)
    z: Array  # (row, feature): the z-scores behind it
    weight: Array  # (row, feature): how much each drives it


def measured(state: State, cohort: Cohort, rng: np.random.Generator) -> Array:
    """The `Measures` side by side, for rows that the fit has not seen."""
    blocks = range(len(cohort.names))
    strangers = cohort.as_strangers()
    tables = [
        z_scores(state, cohort, [(blocks, ())], rng),
        z_scores(state, cohort, [([k], [k]) for k in blocks], rng),
        z_scores(state, strangers, [([k], set(blocks) - {k}) for k in blocks], rng),
    ]
    comparisons = map(Comparison, variates.of_sets(state, strangers, [[k] for k in blocks]))
    return np.column_stack([*tables, *(each.disagreement() for each in comparisons)])


def of_block(measures: Measures, reference: Measures, part: slice, is_own: bool) -> Verdict:
    """`is_own` says that the `measures` are the `reference`."""
    ours = _three_measures(measures, part)
    theirs = _three_measures(reference, part)
    scaled = _on_one_scale(ours, theirs)
    highest = np.fmax.reduce(_on_one_scale(theirs, theirs), axis=1)
    is_far = np.nan_to_num(scaled, nan=-np.inf).argmax(axis=1) == 0
    z = np.where(is_far[:, None], measures.from_norm[:, part], measures.from_block[:, part])
    return Verdict(p_values(np.fmax.reduce(scaled, axis=1), highest, is_own), z, np.abs(z))


def between_blocks(
    measures: Measures, reference: Measures, slices: Sequence[slice], is_own: bool
) -> Verdict:
    """It is driven by the features that are more surprising given the other blocks."""
    worst = np.fmax.reduce(measures.disagreement, axis=1)
    p_value = p_values(worst, np.fmax.reduce(reference.disagreement, axis=1), is_own)
    n_blocks = sum(np.isfinite(measures.from_norm[:, part]).any(axis=1) for part in slices)
    p_value[np.isnan(worst) & (n_blocks > 1)] = 1  # blocks that share nothing cannot disagree
    surprise = np.square(measures.from_others) - np.square(measures.from_norm)
    surprise[np.isnan(worst)] = np.nan
    return Verdict(p_value, measures.from_others, surprise)


def _three_measures(measures: Measures, part: slice) -> Array:
    """(row, measure), each about standard normal if the model were exact."""
    from_block = measures.from_block[:, part]
    n_cells = np.isfinite(from_block).sum(axis=1)
    largest = np.fmax.reduce(np.abs(from_block), axis=1)
    log_chance = np.log(2 * n_cells.clip(1)) + special.log_ndtr(-largest)  # Bonferroni's
    wildest = -special.ndtri_exp(log_chance - np.logaddexp(0, np.nan_to_num(log_chance)))
    return np.column_stack([_deviate(measures.from_norm[:, part]), _deviate(from_block), wildest])


def _on_one_scale(measures: Array, reference: Array) -> Array:
    """(row, measure): 0 at the `reference`'s median, and 1 where its tail starts."""
    middle, upper = pd.DataFrame(reference).quantile([0.5, 1 - _TAIL]).to_numpy()
    return np.asarray((measures - middle) / np.where(upper > middle, upper - middle, np.nan))


def p_values(statistics: Array, reference: Array, is_own: bool) -> Array:
    """``(1 + the others that reach it) / (1 + the others)``.

    No rank can be rarer than that, so beyond the highest of the others the p-value falls as an
    exponential tail with their mean excess does (Weissman, 1978).
    """
    others = np.sort(reference[np.isfinite(reference)])
    if len(others) < 3:
        return np.where(np.isnan(statistics), np.nan, 1.0)
    n_reaching = len(others) - np.searchsorted(others, statistics - 1e-9)
    itself = 0 if is_own else 1
    p = (n_reaching + itself) / (len(others) + itself)
    highest = np.where(is_own & (n_reaching <= 1), others[-2], others[-1])
    start = np.quantile(others, 1 - _TAIL, method="lower")
    excess = max(float(np.mean(others[others >= start] - start)), 1e-12)
    return np.asarray(p * np.exp(-(statistics - highest).clip(0) / excess))


def _deviate(z: Array) -> Array:
    """The sum of squares as a normal deviate (Wilson and Hilferty, 1931)."""
    n_cells = np.isfinite(z).sum(axis=1)
    n_cells = np.where(n_cells > 0, n_cells, np.nan)
    variance = 2 / (9 * n_cells)
    return np.asarray((np.cbrt(np.nansum(z**2, axis=1) / n_cells) - 1 + variance) / variance**0.5)
