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
from pmjive.estimates.labels import ByBlock, labelled, labelled_along
from pmjive.estimates.state import State
from pmjive.results import tables
from pmjive.screening import harmonising, outliers
from pmjive.screening.deviations import z_scores
from pmjive.screening.held_out import HeldOut, judged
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
    table = judged(state, new, held_out, judge, state)
    return ByBlock(
        {
            cohort.names[k]: labelled(
                table[:, cohort.slices[k]], "z", subject=cohort.subjects, feature=cohort.features[k]
            )
            for k in blocks
        }
    )


def unusual(state: State, new: Cohort | None, held_out: HeldOut) -> xr.Dataset:
    cohort = new or held_out.cohort
    cohort.require_memory(12, "outliers")
    judge = partial(outliers.measured, rng=np.random.default_rng(0))

    def measures_of(rows: Cohort | None) -> outliers.Measures:
        # A new subject is judged by one fold's fit, as each of the reference was. A better fit
        # would make it look more usual than they do.
        table = judged(state, rows, lambda: held_out, judge, held_out.fits[0])
        return outliers.Measures.unpacked(table, cohort.shape[1])

    reference = measures_of(None)
    measures = reference if new is None else measures_of(new)
    by_block = [outliers.of_block(measures, reference, x, new is None) for x in cohort.slices]
    between = outliers.between_blocks(measures, reference, cohort.slices, new is None)
    features, z = zip(*map(_drivers, by_block, cohort.features), strict=True)
    pairs = zip(cohort.names, cohort.features, strict=True)
    stacked = pd.Index([f"{name}: {label}" for name, labels in pairs for label in labels])
    mismatch_features, mismatch_z = _drivers(between, stacked)

    subject: dict[str, Any] = {"subject": cohort.subjects}
    block = {"block": cohort.names}
    driver = {"driver": np.arange(1, _DRIVERS + 1)}
    p_values = np.column_stack([verdict.p_value for verdict in by_block])
    arrays = {
        "p_value": labelled_along(p_values, subject | block),
        "feature": labelled_along(np.stack(features, axis=1), subject | block | driver),
        "z": labelled_along(np.stack(z, axis=1), subject | block | driver),
        "mismatch_p_value": labelled_along(between.p_value, subject),
        "mismatch_feature": labelled_along(mismatch_features, subject | driver),
        "mismatch_z": labelled_along(mismatch_z, subject | driver),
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
        original = None if cohort.originals is None else cohort.originals.get(k)
        if getattr(original, "shape", None) not in (frame.shape, frame.shape[::-1]):
            original = plain
        by_block[cohort.names[k]] = like(containers.get(k, original), frame, labels, steps.named[k])
    return by_block


def _present(cohort: Cohort) -> list[int]:
    return [k for k, matrix in enumerate(cohort.matrices) if matrix is not None]


def _drivers(verdict: outliers.Verdict, features: pd.Index) -> tuple[Array, Array]:
    """(row, driver): the features that weigh most, and their z; None and NaN if there are few."""
    room = [(0, 0), (0, max(_DRIVERS - len(features), 0))]
    sizes = np.pad(verdict.weight, room, constant_values=np.nan)
    order = np.argsort(-sizes, axis=1, kind="stable")[:, :_DRIVERS]
    order[np.isnan(np.take_along_axis(sizes, order, axis=1))] = -1
    names = np.append(features.to_numpy(object), np.array([None]))
    values = np.pad(verdict.z, [(0, 0), (0, 1)], constant_values=np.nan)
    return names[order], np.take_along_axis(values, order, axis=1)
