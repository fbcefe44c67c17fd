"""The page's data checks: labels that may be wrong, and subjects who stand out."""

from typing import Any

import numpy as np
import pandas as pd

from pmjive.analysis import mixups
from pmjive.report.sections import CHECKED_CELLS
from pmjive.results.base import Result
from pmjive.screening.assignment import LEAST_DETECTABLE
from pmjive.support.messages import count

_LISTED = 10
# A subject is called far out if the whole cohort would have one such with this chance.
_LEVEL = 0.05


def section(fit: Result, labelled: bool) -> dict[str, Any]:
    """With the position of a `block` whose matching is worth a picture, or None."""
    cohort = fit._state.cohort
    if cohort is None or cohort.lazy or np.prod(cohort.shape) > CHECKED_CELLS:
        why = "not at hand" if cohort is None else "too large for a quick check"
        return _unchecked(f"The data are {why}.")
    try:
        found = mixups.searched(fit)
        p_values = fit.outliers()["p_value"]
    except ValueError as error:
        return _unchecked(str(error))
    noun = fit._state.preprocessing.design.row_noun
    lines = [*_labels(found, labelled), *_far_out(p_values, noun, labelled)]
    finding = [f"{count(len(found.table), 'row')} may be mislabelled; see the data checks."]
    singles = found.evidence[: len(fit.blocks)]
    judged = [k for k, each in enumerate(singles) if each.detectable >= LEAST_DETECTABLE]
    block = max(reversed(judged), key=lambda k: (found.table["set"] == k).sum(), default=None)
    return {"lines": lines, "block": block, "finding": finding * bool(len(found.table))}


def _unchecked(why: str) -> dict[str, Any]:
    return {"lines": [], "why_not": why, "block": None, "finding": []}


def _labels(found: mixups.Mixups, labelled: bool) -> list[str]:
    lines = [found.too_little] * bool(found.too_little)
    shares = [each.detectable for each in found.evidence if each.detectable >= LEAST_DETECTABLE]
    if shares and found.table.empty:
        low, high = (f"{share:.0%}" for share in (min(shares), max(shares)))
        span = low if low == high else f"{low} to {high}"
        lines.append(f"No row looks mislabelled. About {span} of swapped pairs would be found.")
    for _, rows in found.table.groupby("set"):
        block = rows["block"].iloc[0]
        what = "whole visit" if block is None else "row"
        where = "" if block is None else f" of {block}"
        pairs = [f"{x.subject} to {x.belongs_to} ({x.probability:.0%})" for x in rows.itertuples()]
        lines.append(
            f"{count(len(rows), what)}{where} probably belong{'s' * (len(rows) == 1)} to someone "
            f"else{_listed(pairs, labelled)}"
        )
    return lines


def _far_out(p_values: Any, noun: str, labelled: bool) -> list[str]:
    lines = []
    for block, column in zip(p_values["block"].values, p_values.values.T, strict=True):
        p = pd.Series(column, p_values["subject"].values).dropna().sort_values()
        far = p.index[p < _LEVEL / len(p)]
        if len(far):
            lines.append(
                f"In {block}, {count(len(far), noun)} lie{'s' * (len(far) == 1)} far beyond all "
                f"others{_listed(list(map(str, far)), labelled)}"
            )
    return lines or [f"No {noun} lies far beyond all others in any block."]


def _listed(items: list[str], labelled: bool) -> str:
    if not labelled:
        return "."
    more = f", and {len(items) - _LISTED} more" * (len(items) > _LISTED)
    return f": {', '.join(items[:_LISTED])}{more}."
