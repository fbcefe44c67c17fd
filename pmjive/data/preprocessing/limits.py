"""Read `lower_limits=` and `upper_limits=`, for a model and for new rows."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmjive.components.structure import block_position
from pmjive.data.reading.containers import as_pandas, lacks_index
from pmjive.data.reading.tables import checked_labels, holds_numbers
from pmjive.data.subjects import matching
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.limits import Limits
from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array

ARGUMENTS = ("lower_limits", "upper_limits")


class GivenLimits(NamedTuple):
    """The two arguments, as the user gave them."""

    lower: Any = None
    upper: Any = None


class UsualLimits(NamedTuple):
    """What a fit remembers of its limits, for new rows that come without their own."""

    widest: Limits  # each feature's lowest lower limit, and its highest upper one
    varied: Array  # (side, all features): whether they differed between subjects

    @classmethod
    def of(cls, limits: Limits) -> "UsualLimits":
        lower, lower_varied = _least(limits.lower)
        upper, upper_varied = _least(-limits.upper)
        return cls(Limits(lower, -upper), np.array([lower_varied, upper_varied]))


def read(
    cohort: Cohort, given: GivenLimits, families: Collection[int], usual: UsualLimits | None = None
) -> Cohort:
    """With its limits. Where a block is given none, it has the `usual` ones."""
    if usual is None and given.lower is None and given.upper is None:
        return cohort
    by_side = _by_side(cohort, given, families)
    default = Limits.none(cohort.shape[1])
    if usual is not None:
        default = usual.widest
        for title, varied, by_block in zip(ARGUMENTS, usual.varied, by_side, strict=True):
            _warn_of_varied(title, cohort, varied, by_block)
    limits = _in_place_of(default, by_side, cohort)
    has_any = np.isfinite(limits.lower).any() or np.isfinite(limits.upper).any()
    return replace(cohort, limits=limits if has_any else None)


def of_values(
    cohort: Cohort, given: GivenLimits, families: Collection[int], blocks: Collection[int]
) -> Limits:
    """For further values of some `blocks` of the cohort's subjects; by default their own."""
    by_side = _by_side(cohort, given, families)
    for title, by_block in zip(ARGUMENTS, by_side, strict=True):
        unused = [cohort.names[k] for k in by_block if k not in blocks]
        if unused:
            raise ValueError(f"{title} names {listing(unused)}, and values has no such block.")
    return _in_place_of(cohort.limits or Limits.none(cohort.shape[1]), by_side, cohort)


def _by_side(
    cohort: Cohort, given: GivenLimits, families: Collection[int]
) -> list[dict[int, Array]]:
    pairs = zip(ARGUMENTS, given, strict=True)
    return [_by_block(title, argument, cohort, families) for title, argument in pairs]


def _in_place_of(default: Limits, by_side: list[dict[int, Array]], cohort: Cohort) -> Limits:
    arrays = []
    sides = zip((default.lower, default.upper), by_side, (-np.inf, np.inf), strict=True)
    for array, by_block, none in sides:
        n_rows = max(len(each) for each in (array, *by_block.values()))
        array = np.broadcast_to(array, (n_rows, cohort.shape[1])).copy()
        for k, each in by_block.items():
            array[:, cohort.slices[k]] = np.where(np.isnan(each), none, each)
        arrays.append(array[:1].copy() if (array == array[:1]).all() else array)
    limits = Limits(*arrays)
    _check_order(limits, cohort)
    return limits


def _least(lower: Array) -> tuple[Array, Array]:
    """Each feature's least finite limit, if it has any; and whether it has others."""
    finite = np.where(np.isfinite(lower), lower, np.nan)
    least = np.fmin.reduce(finite)
    return np.nan_to_num(least, nan=-np.inf)[None], np.fmax.reduce(finite) > least


def _by_block(
    title: str, argument: Any, cohort: Cohort, families: Collection[int]
) -> dict[int, Array]:
    if argument is None:
        return {}
    if not isinstance(argument, Mapping):
        raise TypeError(
            f"{title} must be a dict from a block to its limits, as in "
            f"{{{quote(cohort.names[0])}: 0.5}}; got {type(argument).__name__}."
        )
    by_block = {}
    for name, limits in argument.items():
        k = block_position(name, cohort.names, title)
        if k in families:
            raise ValueError(
                f"{title} names block {quote(name)}, whose family is not Gaussian. Only Gaussian "
                "blocks have limits: leave out the one or the other."
            )
        of_block = _of_block(f"{title}[{quote(name)}]", limits, cohort, k)
        by_block[k] = np.atleast_2d(of_block)
    return by_block


def _of_block(title: str, limits: Any, cohort: Cohort, k: int) -> Array:
    """By feature or by cell, with NaN for none."""
    features = cohort.features[k]
    if limits is None:
        return np.full(len(features), np.nan)
    if isinstance(limits, numbers.Real) and not isinstance(limits, bool):
        return np.full(len(features), float(limits))
    by_position = lacks_index(limits)
    table = pd.Series(limits) if isinstance(limits, dict) else as_pandas(limits)
    if isinstance(table, pd.Series):
        table = table.infer_objects()
        return _by_feature(title, table.to_frame().T, features)[0]
    if isinstance(table, pd.DataFrame):
        values = _by_feature(title, table, features)
        if by_position or not cohort.labelled:
            return _in_order_of_block(title, values, cohort, k)
        return _by_subject(title, values, table.index, cohort, k)
    if not isinstance(table, np.ndarray | list | tuple) or np.ndim(table) > 2:
        raise TypeError(
            f"{title} must be a number, a Series by feature or a DataFrame by cell; got "
            f"{limits!r:.60}."
        )
    if not np.ndim(table):
        return _of_block(title, np.asarray(table).item(), cohort, k)
    values = _numbers(title, pd.DataFrame(np.atleast_2d(table)))
    if values.shape[1] != len(features):
        raise ValueError(
            f"{title} has the shape {np.shape(table)}, and the block "
            f"{count(len(features), 'feature')}; give a limit for each, with NaN for none."
        )
    return values if np.ndim(table) == 1 else _in_order_of_block(title, values, cohort, k)


def _numbers(title: str, frame: pd.DataFrame) -> Array:
    bad = [name for name, x in frame.items() if x.dtype.kind == "b" or not holds_numbers(x)]
    if bad:
        raise ValueError(
            f"{title} must hold numbers, with NaN for no limit, and has others for "
            f"{listing(bad)}. For text such as '<0.5', use pmjive.parse_limits."
        )
    return np.asarray(frame.to_numpy(dtype=float, na_value=np.nan))


def _by_feature(title: str, frame: pd.DataFrame, features: pd.Index) -> Array:
    labels = checked_labels(title, frame.columns, "feature")
    columns = features.get_indexer(labels)
    if (columns < 0).any():
        number, reason = matching.near_misses(features, labels)
        fix = f"The names {reason}" if number else f"The block has {listing(features)}."
        raise ValueError(
            f"{title} names {count(int((columns < 0).sum()), 'feature')} that the block lacks: "
            f"{listing(labels[columns < 0])}. {fix} A Series is by feature, and a DataFrame by "
            "subject and feature."
        )
    values = np.full((len(frame), len(features)), np.nan)
    values[:, columns] = _numbers(title, frame)
    return values


def _by_subject(title: str, values: Array, index: pd.Index, cohort: Cohort, k: int) -> Array:
    """Every subject who has the block needs a row, since one left out is probably a mistake."""
    labels = matching.with_levels_of(cohort.subjects, checked_labels(title, index, "subject"))
    rows = labels.get_indexer(cohort.subjects)
    position = cohort.positions[k]
    has_block = cohort.matrices[k] is not None and (True if position is None else position >= 0)
    absent = cohort.subjects[(rows < 0) & has_block]
    if len(absent):
        number, reason = matching.near_misses(cohort.subjects, labels)
        fix = f"The labels {reason}" if number else "Add their rows, with NaN for no limit."
        raise ValueError(
            f"{title} has no row for {count(len(absent), 'subject')}: {listing(absent)}. {fix}"
        )
    return np.where(rows[:, None] >= 0, values[rows], np.nan)


def _in_order_of_block(title: str, values: Array, cohort: Cohort, k: int) -> Array:
    """Rows without labels go with the block's own."""
    matrix = cohort.matrices[k]
    n_rows = cohort.shape[0] if matrix is None else matrix.shape[0]
    if len(values) != n_rows:
        raise ValueError(
            f"{title} has {count(len(values), 'row')} without labels, and the block {n_rows:,}; "
            "give one for each of the block's."
        )
    position = cohort.positions[k]
    return (
        values if position is None else np.where(position[:, None] >= 0, values[position], np.nan)
    )


def _check_order(limits: Limits, cohort: Cohort) -> None:
    crossed = np.asarray((limits.lower >= limits.upper).any(axis=0))
    for name, labels, part in zip(cohort.names, cohort.features, cohort.slices, strict=True):
        if crossed[part].any():
            raise ValueError(
                f"In block {quote(name)}, a lower limit is not below the upper one, for "
                f"{listing(labels[crossed[part]])}. Use NaN for no limit."
            )


def _warn_of_varied(title: str, cohort: Cohort, varied: Array, given: Collection[int]) -> None:
    for k, part in enumerate(cohort.slices):
        if cohort.matrices[k] is not None and k not in given and varied[part].any():
            warn(
                f"The fit's {title} for block {quote(cohort.names[k])} differed between subjects, "
                f"and these subjects are given the widest. Pass their own as {title}=.",
                DataWarning,
            )
