"""A result's answers about single subjects, with their labels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.data.reading.levels import as_given
from pmjive.data.reading.rewriting import like
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.history import with_history
from pmjive.estimates.labels import ByBlock, labelled
from pmjive.estimates.state import State
from pmjive.results import tables
from pmjive.screening import harmonising, outliers
from pmjive.screening.deviations import z_scores
from pmjive.screening.held_out import HeldOut, fitted_rows, in_order
from pmjive.support.messages import DataWarning, listing, warn
from pmjive.support.types import Array, BlockName

_DRIVERS = 5


def deviations(
    state: State,
    new: Cohort | None,
    held_out: Callable[[], HeldOut],
    given_features: bool,
    rng: np.random.Generator,
) -> dict[BlockName, xr.DataArray]:
    """Of the `new` rows, or else of the fitted ones."""
    cohort = new or state.need_cohort("deviations")
    cohort.require_memory(4, "deviations")
    blocks = _present(cohort)
    question = blocks, range(len(cohort.names)) if given_features else ()
    judge = partial(z_scores, questions=[question], rng=rng)
    table = _judged(state, new, held_out, judge, state)[0]
    return ByBlock(
        {
            cohort.names[k]: labelled(
                table[:, cohort.slices[k]], "z", subject=cohort.subjects, feature=cohort.features[k]
            )
            for k in blocks
        }
    )


def unusual(state: State, new: Cohort | None, held_out: HeldOut) -> xr.Dataset:
    fitted = state.need_cohort("outliers")
    cohort = new or fitted
    cohort.require_memory(12, "outliers")
    # A new subject is judged by one fold's fit, as each of the reference was. A better fit would
    # make it look more usual than they do.
    judge = partial(outliers.measured, rng=np.random.default_rng(0))

    def measures_of(rows: Cohort | None) -> tuple[outliers.Measures, Array]:
        table, is_fitted = _judged(state, rows, lambda: held_out, judge, held_out.fits[0])
        return outliers.Measures.unpacked(table, cohort.shape[1]), is_fitted

    measures, is_fitted = measures_of(new)
    reference = measures if new is None else measures_of(None)[0]
    is_own = is_fitted & (new is None)
    p_values = []
    drivers = []
    for part, features in zip(cohort.slices, cohort.features, strict=True):
        of_reference = outliers.of_block(reference, part)
        scaled = outliers.on_one_scale(outliers.of_block(measures, part), of_reference)
        highest = np.fmax.reduce(outliers.on_one_scale(of_reference, of_reference), axis=1)
        p_values.append(outliers.p_values(np.fmax.reduce(scaled, axis=1), highest, is_own))
        is_far = np.nan_to_num(scaled, nan=-np.inf).argmax(axis=1) == 0
        z = np.where(is_far[:, None], measures.from_norm[:, part], measures.from_block[:, part])
        drivers.append(_largest(np.abs(z), z, features))
    worst, of_reference = (np.fmax.reduce(x.disagreement, axis=1) for x in (measures, reference))
    surprise = np.square(measures.from_others) - np.square(measures.from_norm)
    names = [
        f"{name}: {x}"
        for name, labels in zip(cohort.names, cohort.features, strict=True)
        for x in labels
    ]
    surprise[np.isnan(worst)] = np.nan
    apart = _largest(surprise, measures.from_others, pd.Index(names))

    subject = {"subject": cohort.subjects}
    by_block = subject | {"block": cohort.names}
    rank = {"driver": np.arange(1, _DRIVERS + 1)}
    features, z = (np.stack(x, axis=1) for x in zip(*drivers, strict=True))
    mismatch = outliers.p_values(worst, of_reference, is_own)
    has_two_blocks = np.isfinite(np.column_stack(p_values)).sum(axis=1) > 1
    mismatch[np.isnan(mismatch) & has_two_blocks] = 1  # blocks that share nothing cannot disagree
    arrays = {
        "p_value": labelled(np.column_stack(p_values), None, **by_block),
        "feature": labelled(features, None, **by_block, **rank),
        "z": labelled(z, None, **by_block, **rank),
        "mismatch_p_value": labelled(mismatch, None, **subject),
        "mismatch_feature": labelled(apart[0], None, **subject, **rank),
        "mismatch_z": labelled(apart[1], None, **subject, **rank),
    }
    return xr.Dataset(arrays)


def harmonised(
    state: State, new: Cohort | None, containers: dict[int, Any], rng: np.random.Generator
) -> dict[BlockName, Any]:
    """`containers` are the `new` rows' blocks as they were given, by position."""
    cohort = new or state.need_cohort("harmonize")
    cohort.require_memory(6, "harmonize")
    steps = state.preprocessing
    blocks = _present(cohort)
    unknown = [k for k in blocks if k in steps.codings and steps.codings[k].support == "any"]
    if unknown:
        warn(
            f"harmonize returns {listing(cohort.names[k] for k in unknown)} unchanged, since it "
            "does not know which values a family of your own allows.",
            DataWarning,
        )
    rows = cohort if new is None else with_history(new, state.cohort)
    moved = [k for k in blocks if k not in unknown]
    values = harmonising.harmonised(state, rows, moved, rng)
    by_block = ByBlock[Any]()
    for k in blocks:
        table = values[: cohort.shape[0], cohort.slices[k]]
        if k in steps.codings:
            table = as_given(table, steps.codings[k])
        frame = tables.frame(table, cohort, k)
        position = cohort.positions[k]
        if position is not None:  # the block's own rows, in its own order
            frame = frame.iloc[np.argsort(position)[np.count_nonzero(position < 0) :]]
        labels = steps.codings[k].labels if k in steps.codings else ()
        plain = frame if cohort.labelled or steps.named[k] else frame.to_numpy()
        by_block[cohort.names[k]] = like(containers.get(k, plain), frame, labels, steps.named[k])
    return by_block


def _present(cohort: Cohort) -> list[int]:
    return [k for k, matrix in enumerate(cohort.matrices) if matrix is not None]


def _judged(
    state: State,
    new: Cohort | None,
    held_out: Callable[[], HeldOut],
    judge: Callable[[State, Cohort], Array],
    for_strangers: State,
) -> tuple[Array, Array]:
    """(row, ...), and whether each row is the fit's own. Those go to the fit that has not seen
    them, with all rows of their people, even if they are given as `new`."""
    if new is None:
        cohort = state.need_cohort("This").in_memory()
        table = held_out().judged(cohort, held_out().fold, judge)
        return table, np.ones(len(table), dtype=bool)
    rows = fitted_rows(new, state.cohort)
    cohort = with_history(new, state.cohort).in_memory()
    fold_of_person = np.full(cohort.person.max() + 1, -1)
    if (rows >= 0).any():
        fold_of_person[new.person[rows >= 0]] = held_out().fold[rows[rows >= 0]]
    fold = fold_of_person[cohort.person]
    is_known = fold >= 0
    parts = []
    if not is_known.all():
        parts.append(judge(for_strangers, cohort.taken(np.flatnonzero(~is_known))))
    if is_known.any():
        known = cohort.taken(np.flatnonzero(is_known))
        parts.append(held_out().judged(known, fold[is_known], judge))
    return in_order(parts, is_known)[: len(rows)], rows >= 0


def _largest(sizes: Array, z: Array, features: pd.Index) -> tuple[Array, Array]:
    """(row, driver): the features with the largest `sizes`, and their `z`; None and NaN if few."""
    room = [(0, 0), (0, max(_DRIVERS - sizes.shape[1], 0))]
    sizes = np.pad(sizes, room, constant_values=np.nan)
    order = np.argsort(-sizes, axis=1, kind="stable")[:, :_DRIVERS]
    order[np.isnan(np.take_along_axis(sizes, order, axis=1))] = -1
    names = np.append(features.to_numpy(object), np.array([None]))
    values = np.pad(z, [(0, 0), (0, 1)], constant_values=np.nan)
    return names[order], np.take_along_axis(values, order, axis=1)
