"""Exposures of count blocks, such as sequencing depths, as offsets of the linear predictor."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from pmjive.components.structure import block_position
from pmjive.data.reading.levels import Coding
from pmjive.data.reading.tables import holds_numbers
from pmjive.data.subjects import outside
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.support.messages import DataWarning, listing, quote, warn
from pmjive.support.types import Array

Codings = Mapping[int, Coding]

# Totals that vary by this factor make a component as strong as biology's usually are.
_DEPTH = 3.0
# The logarithm of any library size gives a power above 5; true exposures give 1.
_STEEP = 1.5


def learn(cohort: Cohort, codings: Codings, exposure: Any) -> tuple[Cohort, dict[int, Coding]]:
    """Add a model's offsets to its cohort, and to its codings what new subjects will need."""
    given = _by_position(exposure, cohort, codings)
    learnt = dict(codings)
    for k, coding in codings.items():
        if coding.support != "count":
            continue
        sums, counts = cohort.only([k]).total(_sums, threads=True)[:, cohort.slices[k]]
        means = (sums + 1e-9) / np.maximum(counts, 1)
        shared = replace(coding, shares=tuple((means / means.sum()).tolist()))
        totals = _totals(cohort, k, shared)
        if k not in given:
            _warn_of_depth(cohort, k, totals)
            continue
        total = isinstance(given[k], str)
        has = ~np.isnan(totals)
        sizes = totals if total else _read(given[k], cohort, k, has)
        if not total:
            _warn_of_depth_left(cohort, k, shared, totals, sizes)
        logs = np.log(sizes[has])
        left = np.log(totals / sizes)[has]
        typical = float(np.exp(logs.mean()))
        depths = (np.median(left), left.std(), logs.std())
        learnt[k] = replace(
            shared,
            exposure="total" if total else "given",
            typical=typical,
            depths=tuple(map(float, depths)),
        )
        cohort = _with_offset(cohort, k, sizes / typical)
    return cohort, learnt


def for_new(cohort: Cohort, codings: Codings, exposure: Any, target: int | None) -> Cohort:
    """A block that is only predicted may go without, and then has the fit's typical exposure."""
    given = _by_position(exposure, cohort, codings)
    for k, coding in codings.items():
        name = quote(cohort.names[k])
        if coding.exposure is None:
            if k in given:
                raise ValueError(f"The fit has no exposure for block {name}; leave it out.")
            continue
        if cohort.matrices[k] is None and k != target:
            continue
        totals = _totals(cohort, k, coding)
        if k in given and not isinstance(given[k], str):
            sizes = _read(given[k], cohort, k, ~np.isnan(totals) | (k == target))
            _warn_of_units(name, coding, totals, sizes)
        elif coding.exposure == "total":
            sizes = totals
        elif k == target:
            warn(
                f"Block {name} is predicted at the fit's typical exposure, {coding.typical:.4g}. "
                f"For these subjects' own, pass exposure={{{name}: ...}}.",
                DataWarning,
            )
            continue
        else:
            raise ValueError(
                f"The fit had an exposure for block {name}; pass these subjects' values as "
                f"exposure={{{name}: ...}}."
            )
        cohort = _with_offset(cohort, k, sizes / coding.typical)
    return cohort


def _by_position(exposure: Any, cohort: Cohort, codings: Codings) -> dict[int, Any]:
    counted = [k for k, x in codings.items() if x.support == "count"]
    if exposure is None:
        return {}
    if isinstance(exposure, Mapping):
        given = {block_position(x, cohort.names, "exposure"): v for x, v in exposure.items()}
    else:
        given = dict.fromkeys(counted or [0], exposure)
    for k, value in given.items():
        if k not in counted:
            raise ValueError(
                f"exposure is for counts, and block {quote(cohort.names[k])} has no count family. "
                "Give it family='negativebinomial' or 'poisson', or leave its exposure out."
            )
        if isinstance(value, str) and value != "total":
            raise ValueError(f"An exposure is a Series by subject, or 'total'; got {value!r}.")
    return given


def _read(values: Any, cohort: Cohort, k: int, needed: Array) -> Array:
    title = f"The exposure of block {quote(cohort.names[k])}"
    if isinstance(values, numbers.Real) or getattr(values, "ndim", None) == 0:
        values = np.full(len(needed), values)
    column = outside.column(values, cohort.roster, title, required=not cohort.labelled)
    if not holds_numbers(column):
        raise ValueError(f"{title} must be one column of numbers.")
    sizes = column.to_numpy(dtype=float, na_value=np.nan)
    usable = np.isfinite(sizes) & (sizes > 0)
    if (needed & ~usable).any():
        raise ValueError(
            f"{title} is missing or not positive for {listing(cohort.subjects[needed & ~usable])}. "
            "Give the totals themselves, not their logarithms, or drop those subjects' counts."
        )
    return np.where(usable, sizes, np.nan)


def _with_offset(cohort: Cohort, k: int, ratios: Array) -> Cohort:
    offsets = cohort.offsets_of(slice(None)).copy()
    offsets[:, k] = np.nan_to_num(np.log(ratios))
    return replace(cohort, offsets=offsets)


def _sums(chunk: Chunk) -> Array:
    return np.array([np.fmax(chunk.values, 0).sum(axis=0), (~np.isnan(chunk.values)).sum(axis=0)])


def _totals(cohort: Cohort, k: int, coding: Coding, weights: Any = 1.0) -> Array:
    """Row sums, scaled up by the share that missing cells would hold; NaN for an absent row."""
    shares = np.array(coding.shares) * weights
    weights = weights / shares.sum()
    shares = shares / shares.sum()
    part = cohort.slices[k]
    weights = weights + 0 * shares

    def totals(chunk: Chunk) -> Array:
        values = chunk.values[:, part]
        seen = ~np.isnan(values) @ shares
        scaled_up = np.maximum(np.fmax(values, 0) @ weights, 0.5) / np.maximum(seen, 0.02)
        return np.where(seen > 0, scaled_up, np.nan)[:, None]

    return np.asarray(cohort.only([k]).map(totals, 1, threads=True))[:, 0]


def _spread(totals: Array) -> float:
    """The 90th percentile over the 10th."""
    low, high = np.nanquantile(totals, [0.1, 0.9])
    return float(high / low)


def _shows_depth(cohort: Cohort, k: int, totals: Array) -> bool:
    """Among a few features one can make the total, and small totals vary by chance alone."""
    return len(cohort.features[k]) >= 10 and bool(np.nanmedian(totals) >= 20)


def _warn_of_depth_left(
    cohort: Cohort, k: int, coding: Coding, totals: Array, sizes: Array
) -> None:
    """The totals should be proportional to the exposure.

    A few abundant features can make the totals vary by themselves, so they are also taken with
    each feature weighted by one over its mean, as far down as the median feature's.
    """
    if not _shows_depth(cohort, k, totals):
        return
    even = _totals(cohort, k, coding, 1 / np.maximum(coding.shares, np.median(coding.shares)))
    left = min(_spread(x / sizes) for x in (totals, even))
    x, y = (np.log(z[~np.isnan(totals)]) for z in (sizes, totals))
    line = stats.linregress(x, y) if np.ptp(x) and len(x) > 2 else None
    if line and line.slope - 4 * line.stderr > _STEEP:
        cause = f"grow as its power {line.slope:.2g}, as if it held logarithms"
    elif left > _DEPTH and left**2 > _spread(totals):  # it takes out less than half, in logarithms
        cause = f"still vary {left:.1f}-fold after it, as if it held normalisation factors"
    else:
        return
    name = quote(cohort.names[k])
    warn(
        f"The exposure of block {name} leaves sequencing depth in, which is then likely to become "
        f"a component: the row totals {cause}. Give library sizes, times any such factors and not "
        f"as logarithms, or exposure={{{name}: 'total'}}.",
        DataWarning,
    )


def _warn_of_units(name: str, coding: Coding, totals: Array, sizes: Array) -> None:
    """Compare new subjects' counts for each unit of exposure with the fit's; or the exposures."""
    usual, spread, variation = coding.depths or (np.nan, 1.0, 1.0)
    gaps = np.log(sizes / totals) + usual
    factor = _DEPTH
    if np.isnan(gaps).all():  # a deeper run is no mistake, so this takes a wider margin
        gaps = np.log(sizes / coding.typical)
        spread = variation
        factor = _DEPTH**2
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) and abs(gap := np.median(gaps)) > np.log(factor) + 3 * spread / len(gaps) ** 0.5:
        warn(
            f"The exposure of block {name} is about {np.exp(gap):.2g} times what the fit would "
            f"expect, so it may be in other units. The fit's typical one is {coding.typical:.4g}; "
            "give these subjects' on that scale.",
            DataWarning,
        )


def _warn_of_depth(cohort: Cohort, k: int, totals: Array) -> None:
    if _shows_depth(cohort, k, totals) and _spread(totals) > _DEPTH:
        low, high = np.nanquantile(totals, [0.1, 0.9])
        warn(
            f"The row totals of block {quote(cohort.names[k])} run from {low:,.0f} to {high:,.0f} "
            "(10th to 90th percentile), so its first component is likely to be sequencing depth. "
            f"Pass exposure={{{quote(cohort.names[k])}: 'total'}}, or each subject's own exposure.",
            DataWarning,
        )
