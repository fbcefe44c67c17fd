"""Exposures of count blocks, such as sequencing depths, as offsets of the linear predictor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.components.structure import block_position
from pmjive.data.reading.levels import Coding
from pmjive.data.reading.tables import holds_numbers
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.data.subjects.outside import as_pandas, rows_for_all, rows_for_some
from pmjive.support.messages import DataWarning, listing, quote, warn
from pmjive.support.types import Array

Codings = Mapping[int, Coding]


def learn(cohort: Cohort, codings: Codings, exposure: Any) -> tuple[Cohort, dict[int, Coding]]:
    """Add a model's offsets to its cohort, and to its codings what new subjects will need."""
    given, found = _by_position(exposure, cohort, codings), dict(codings)
    for k, coding in codings.items():
        if coding.support != "count":
            continue
        sums, counts = cohort.total(_sums)[:, cohort.slices[k]]
        means = (sums + 1e-9) / np.maximum(counts, 1)
        shared = replace(coding, shares=tuple((means / means.sum()).tolist()))
        totals = _totals(cohort, k, shared)
        if k not in given:
            _warn_of_depth(cohort, k, totals)
            continue
        total = isinstance(given[k], str)
        sizes = totals if total else _read(given[k], cohort, k, ~np.isnan(totals))
        typical = float(np.exp(np.log(sizes[~np.isnan(totals)]).mean()))
        found[k] = replace(shared, exposure="total" if total else "given", typical=typical)
        cohort = _with_offset(cohort, k, sizes / typical)
    return cohort, found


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
    roster, values = cohort.roster, as_pandas(values)
    if not isinstance(values, pd.Series | pd.DataFrame):
        if np.shape(values) not in ((), (len(needed),)):
            raise ValueError(f"{title} needs one value for each of the {len(needed)} subjects.")
        frame = pd.DataFrame({0: values}, cohort.subjects)
    else:
        frame = (rows_for_some if cohort.labelled else rows_for_all)(values, roster, title)
    if frame.shape[1] != 1 or not holds_numbers(frame.iloc[:, 0]):
        raise ValueError(f"{title} must be one column of numbers.")
    sizes = frame.iloc[:, 0].reindex(cohort.subjects).to_numpy(dtype=float, na_value=np.nan)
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
    return np.array([np.nansum(chunk.values, axis=0), (~np.isnan(chunk.values)).sum(axis=0)])


def _totals(cohort: Cohort, k: int, coding: Coding) -> Array:
    """Row sums, scaled up by the share that missing cells would hold; NaN for an absent row."""
    shares = np.array(coding.shares)

    def totals(chunk: Chunk) -> Array:
        values = chunk.values[:, cohort.slices[k]]
        seen = ~np.isnan(values) @ shares
        found = np.maximum(np.nansum(values, axis=1), 0.5) / np.maximum(seen, 0.02)
        return np.where(seen > 0, found, np.nan)[:, None]

    return np.asarray(cohort.map(totals, 1))[:, 0]


def _warn_of_depth(cohort: Cohort, k: int, totals: Array) -> None:
    """Among a few features, one of them can make the total."""
    low, middle, high = np.nanquantile(totals, [0.1, 0.5, 0.9])
    if len(cohort.features[k]) >= 10 and middle >= 20 and high > 3 * low:
        warn(
            f"The row totals of block {quote(cohort.names[k])} run from {low:,.0f} to {high:,.0f} "
            "(10th to 90th percentile), so its first component is likely to be sequencing depth. "
            f"Pass exposure={{{quote(cohort.names[k])}: 'total'}}, or each subject's own exposure.",
            DataWarning,
        )
