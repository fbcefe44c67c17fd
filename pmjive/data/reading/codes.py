"""Numbers that were typed to mean "missing", found by how they stand apart from a column's rest.

A suspect lies at one end of its column, beyond a gap. How wide the gap must be depends on what
else marks it out: being repeated, being whole among fractions, being negative among counts, or
having the look of a number that a person chose, such as 99, -888, 9998 or 1e20. The long tail of
a count or of a skewed feature has gaps too, but none of those marks.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from pmjive.support.messages import listing
from pmjive.support.types import Array

_CHOSEN = re.compile(r"([6-9])\1+|9{2,}[078]|-[6-9]|-(\d)\2+0*|-9+\d|-10{3,}|10{5,}|[789]")
_MOST_CODES = 5
_FEWEST_VALUES = 6


def in_columns(values: Array) -> dict[int, list[float]]:
    """The suspects of each column that has any."""
    if len(values) < _FEWEST_VALUES:
        return {}
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    by_column: dict[int, list[float]] = {}
    for sign, ends in ((-1, low), (1, high)):
        possible = np.flatnonzero(_typed(ends) & (low < high) & np.isfinite(high - low))
        if not possible.size:
            continue
        repeated = (values[:, possible] == ends[possible]).sum(axis=0)
        # Zeros and the ends of a scale are extreme, whole and repeated in nearly every count.
        near = (np.abs(values[:, possible] - ends[possible]) == 1).any(axis=0) & (
            np.abs(ends[possible]) < 7
        )
        marked = (
            (repeated > 1) | _chosen(ends[possible]) | (values[:, possible] % 1 > 0).any(axis=0)
        )
        for j in possible[marked & ~near].tolist():
            codes = _at_one_end(values[:, j], sign)
            if codes:
                by_column.setdefault(j, []).extend(codes)
    by_column = _without_ceilings(by_column, low, high) if by_column else by_column
    return _without_long_tails(by_column, values) if by_column else by_column


def _without_ceilings(
    by_column: dict[int, list[float]], low: Array, high: Array
) -> dict[int, list[float]]:
    """A block that was cut off at some value has that value apart from the rest in a few columns.

    It is a ceiling if nothing goes beyond it, another column runs up to it without a gap, and it
    does not look like a code.
    """
    ends = np.fmax(np.abs(low), np.abs(high))
    ceiling = np.nanmax(ends)
    if ceiling not in np.delete(ends, list(by_column)):
        return by_column
    return {
        j: codes
        for j, codes in by_column.items()
        if np.any(np.abs(codes) != ceiling) or _chosen(np.array(codes)).any()
    }


def in_times(times: Array) -> dict[int, list[float]]:
    """As `in_columns`, for one column of times.

    A planned visit, or the end of a study, can stand far apart and be repeated, at day 90 or in
    week -1. So a suspect must look like a code, and then needs a smaller gap if it is repeated.
    """
    distinct, counts = np.unique(times[np.isfinite(times)], return_counts=True)
    looks = _chosen(distinct) & ((distinct >= 99) | (distinct <= -9))
    rest = distinct[~looks]
    if counts[~looks].sum() < _FEWEST_VALUES - 1:
        return {}
    gaps = np.maximum(distinct - rest[-1], rest[0] - distinct)
    suspects = distinct[looks & (gaps > np.ptp(rest) * np.where(counts > 1, 0.25, 1))].tolist()
    return {0: suspects} if suspects else {}


def _without_long_tails(by_column: dict[int, list[float]], values: Array) -> dict[int, list[float]]:
    """Among hundreds of skewed counts, some lone maximum has the look of a code by chance.

    It is no suspect if a column without any has a maximum as many times its next largest value.
    """
    second, first = np.partition(np.nan_to_num(values), -2, axis=0)[-2:]
    leaps = first / np.maximum(second, 1)
    often = Counter(chain(*by_column.values()))
    usual = np.delete(leaps, list(by_column)).max(initial=0)
    return {
        j: codes
        for j, codes in by_column.items()
        if not (codes == [first[j]] and often[first[j]] == 1 and 1 < leaps[j] <= usual)
    }


def far_from(
    values: Array, centre: Array, spread: Array, skewed: Any = False
) -> dict[int, list[float]]:
    """The same for any number of new rows, given where and how widely each column should lie.

    In a `skewed` column, such as a count, a value must also lie five standard deviations out in
    the log-normal distribution of that mean and spread.
    """
    by_column = in_columns(values)
    with np.errstate(all="ignore"):
        distance = np.where(spread > 0, np.abs(values - centre) / spread, 0)
        variance = np.log1p((spread / centre) ** 2)
        near = (np.log(values / centre) + variance / 2) / np.sqrt(variance) < 5
        distance = np.where(skewed & near, 0, distance)
    for i, j in np.argwhere((distance > 5) & _typed(values)).tolist():
        value = float(values[i, j])
        # A rare count can be dozens of standard deviations out, but seldom reaches 999.
        needed = 5 if value < 0 else 15 if value > 900 else 25
        if distance[i, j] > needed and _chosen(np.array([value]))[0]:
            by_column[j] = sorted({*by_column.get(j, []), value})
    return by_column


def findings(by_column: dict[int, list[float]], names: Sequence[Any]) -> Iterator[str]:
    """One sentence about all the suspects, to follow a table's title."""
    if by_column:
        codes = sorted({code for some in by_column.values() for code in some})
        shown = ", ".join(f"{code:.10g}" for code in codes[:8]) + ", ..." * (len(codes) > 8)
        yield (
            f"holds {shown}, far from the other values, in "
            f"{listing(names[j] for j in sorted(by_column))}. If that marks a missing value, "
            "replace it with NaN."
        )


def _at_one_end(column: Array, sign: int) -> list[float]:
    distinct, counts = np.unique(sign * column[~np.isnan(column)], return_counts=True)
    codes: list[float] = []
    for k in range(1, min(_MOST_CODES, len(distinct) - 1) + 1):
        suspects = sign * distinct[-k:]
        if not _typed(suspects).all() or counts[:-k].sum() < max(
            _FEWEST_VALUES - 1, counts.sum() / 4
        ):
            break
        rest = np.repeat(distinct[:-k], counts[:-k])
        # Codes at the other end would hide the spread of the real values.
        rest = rest[~(_chosen(sign * rest) & (rest < rest[len(rest) // 2] - 10 * _body(rest)))]
        if _stands_apart(suspects, counts[-k:], rest, sign):
            codes = suspects.tolist()
    return codes


def _stands_apart(suspects: Array, counts: Array, rest: Array, sign: int) -> bool:
    """`rest` is sorted, and multiplied by `sign` so that the suspects lie above it."""
    inner = suspects[0]
    gap = sign * inner - rest[-1]
    span = rest[-1] - rest[0]
    tail = rest[-1] - rest[int(0.9 * (len(rest) - 1))]
    chosen = _chosen(suspects)
    repeated = counts > 1
    if (rest % 1 > 0).mean() > 0.7:  # a whole number is itself a mark here
        if inner == 0 or not ((chosen & ((suspects < 0) | (suspects > 9))) | repeated).all():
            fine = (rest * 10 % 1 > 1e-6).mean() > 0.8 and np.abs(suspects).max() < 1e4
            return bool(gap > 2 * span > 0 and (repeated.all() or (fine and inner != 0)))
        return bool(gap > max(tail, 0.1 * span) * (1 if counts.sum() > 1 else 2.5))
    if sign < 0 and inner < 0 and rest[-1] <= 0:  # negative among counts or answers
        return bool(
            chosen.all() or (repeated.all() and gap > 1 and gap >= 0.4 * span and len(rest) > 20)
        )
    if span == 0:
        return bool(chosen.all() and abs(inner) > 900)
    if rest[len(rest) // 2] - rest[0] < 0.25 * span:  # a long tail on this side
        many = counts.sum() > 2
        nines = f"{abs(inner):.0f}".startswith("99") or abs(inner) > 1e3
        return bool(
            (
                chosen.all()
                and abs(inner) > 90
                and gap > (2 if many else 8) * span
                and (many or nines)
            )
            or (counts.min() > 2 and gap > 5 * span)
        )
    if chosen.all():
        # A scale of answers starts above 0 or is crowded at its top; a small count does neither.
        scale = rest[0] > 0 or ((rest == rest[-1]).mean() > 0.15 and gap > 1.5 * span)
        near = scale and counts.sum() > 1 and gap >= max(0.5 * span, 3)
        return bool(near or (gap > 2 * span and (scale or abs(inner) > 50)))
    return bool(abs(inner) > 20 and (chosen | repeated).all() and gap > 2 * span)


def _body(ordered: Array) -> float:
    return float(max(ordered[int(0.9 * (len(ordered) - 1))] - ordered[len(ordered) // 2], 1e-12))


def _typed(values: Array) -> Array:
    """Whole numbers, and the likes of -999.9."""
    with np.errstate(invalid="ignore"):
        typed: Array = np.isfinite(values) & (values % 1 == 0)
    return typed | np.isin(np.abs(values), (9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99))


def _chosen(values: Array) -> Array:
    chosen = np.zeros(values.shape, dtype=bool)
    typed = _typed(values)
    distinct, index = np.unique(values[typed], return_inverse=True)
    looks = [
        abs(x) >= 1e15 or x % 1 != 0 or bool(_CHOSEN.fullmatch(str(int(x))))
        for x in distinct.tolist()
    ]
    chosen[typed] = np.array(looks, dtype=bool)[index]
    return chosen
