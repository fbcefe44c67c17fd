"""Split rows into batches of units. This is the one place that chooses between the kernels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pmjive.data.preprocessing.row_data import RowData
from pmjive.data.reading.rows import Rows, distinct_rows
from pmjive.engine.averaged import AveragedRows
from pmjive.engine.censored import CensoredCells
from pmjive.engine.filled import FilledRows
from pmjive.engine.people import STACK_CELLS, PeopleUnits
from pmjive.engine.rows import Cells, Patterns, RowUnits
from pmjive.engine.units import Units, approximated
from pmjive.model import constants
from pmjive.model.observation import Observation
from pmjive.model.score_priors import Schedules
from pmjive.support import memory
from pmjive.support.types import Array

# The most patterns in a batch of rows, each of which holds a few small matrices at once.
_PATTERNS = 1024
# A batch with pseudo-observations has about this many cells, so that wide blocks keep threads busy.
_BATCH_CELLS = 2**20
# Features have one average weight if the shares of their cells that are censored agree in tenths.
_SHARES = 10


def of_subjects(
    data: RowData,
    observations: Sequence[Observation],
    size: int,
    classes: Sequence[Array] | None = None,
) -> list[Units]:
    """Batches for a posterior with about `size` regressors.

    Sums add up only over batches with the same `classes`, so data that come in chunks give them.
    """
    if data.visits is not None:
        return list(_people(data, observations, size))
    return list(_rows(data, observations, classes))


def of_summary(
    rows: Rows, slices: Sequence[slice], observations: Sequence[Observation]
) -> list[Units]:
    """Of Gaussian rows that are sorted by pattern, and may stand in for many more subjects."""
    classes = [_feature_classes(rows.observed[:, part]) for part in slices]
    batches: list[Units] = []
    for start in range(0, len(rows.sizes), _PATTERNS):
        some = slice(start, start + _PATTERNS)
        span = slice(*rows.pattern.searchsorted([some.start, some.stop]))
        cells = [
            Cells(rows.values[span, part], _by_class(rows.observed[some, part], each), each)
            for part, each in zip(slices, classes, strict=True)
        ]
        patterns = _without_sites(rows.pattern[span] - start, rows.sizes[some])
        data = _of_summary(rows.design[span], cells)
        batches.append(
            RowUnits(data, np.arange(span.start, span.stop), observations, patterns, cells)
        )
    return batches


def filled(rows: Rows, slices: Sequence[slice], observations: Sequence[Observation]) -> FilledRows:
    """As `of_summary`, with the cells that are missing from a block that a row has filled in."""
    has = np.column_stack([rows.observed[:, part].any(axis=1) for part in slices])
    merged_has, merged = distinct_rows(has)
    cells = []
    missing = []
    n_missing = []
    for k, part in enumerate(slices):
        one_class = np.zeros(part.stop - part.start, dtype=int)
        cells.append(Cells(rows.values[:, part].copy(), merged_has[:, [k]] * 1.0, one_class))
        lacking = has[:, [k]] & ~rows.observed[:, part]
        missing.append(np.flatnonzero(lacking[rows.pattern]))
        n_missing.append(rows.sizes @ lacking)
    patterns = _without_sites(merged[rows.pattern], np.bincount(merged, rows.sizes))
    data = _of_summary(rows.design, cells)
    return FilledRows(data, observations, patterns, cells, missing, n_missing)


def averaged(data: RowData, observations: Sequence[Observation]) -> list[Units]:
    """Of independent Gaussian rows, with their censored cells, and few missing ones, filled in."""
    values = list(data.values)
    limits = list(data.values)
    sides = dict(data.sides)
    for k, has in enumerate(data.has.T):
        lacking = has[:, None] & np.isnan(values[k])
        if 0 < lacking.sum() < constants.FEW_MISSING * lacking[has].size:
            limits[k] = np.where(lacking, np.inf, values[k])
            values[k] = np.where(lacking, 0.0, values[k])
            sides[k] = np.where(lacking, -1, sides.get(k, 0))
    unknown = replace(data, values=limits, sides=sides)
    classes = [_feature_classes(~np.isnan(block)) for block in values]
    for k, of_block in sides.items():
        share = np.count_nonzero(of_block, axis=0) / np.isfinite(values[k]).sum(axis=0).clip(1)
        keys = classes[k] * (_SHARES + 1) + np.round(share * _SHARES)
        classes[k] = np.unique(keys, return_inverse=True)[1]
    batches: list[Units] = []
    for units in _rows(replace(data, values=values, sides={}), observations, classes):
        some = unknown.taken(units.rows)
        batches.append(AveragedRows(units, {k: CensoredCells.of(some, k) for k in sides}))
    return batches


def _of_summary(design: Array, cells: Sequence[Cells]) -> RowData:
    offsets = np.broadcast_to(0.0, (len(design), len(cells)))
    return RowData([each.values for each in cells], design, offsets, np.zeros(len(design), int))


def _without_sites(pattern: Array, sizes: Array) -> Patterns:
    return Patterns(pattern, sizes.astype(float), np.zeros(len(sizes), dtype=int))


def _feature_classes(observed: Array) -> Array:
    """Number a block's features by when they are missing; all apart, if most differ."""
    classes = distinct_rows(observed.T)[1]
    return np.arange(len(classes)) if classes.max() > len(classes) / 2 else classes


def _by_class(observed: Array, classes: Array) -> Array:
    return observed[:, np.unique(classes, return_index=True)[1]].astype(float)


def _rows(
    data: RowData, observations: Sequence[Observation], classes: Sequence[Array] | None
) -> Iterator[RowUnits]:
    observed = [~np.isnan(values) for values in data.values]
    by_cell = approximated(data, observations)
    if classes is None:
        classes = [
            np.arange(flags.shape[1]) if k in by_cell else _feature_classes(flags)
            for k, flags in enumerate(observed)
        ]
    step = _PATTERNS
    if by_cell:
        n_features = sum(len(each) for each in classes)
        step = int(np.clip(_BATCH_CELLS // n_features + 1, 64, _PATTERNS))
    elif 2 ** sum(int(each.max()) + 1 for each in classes) <= _PATTERNS:
        step = len(data)  # there cannot be more patterns than that at any site

    for start in range(0, len(data), step):
        span = slice(start, start + step)
        some = data.taken(span)
        weights = [_by_class(x[span], each) for x, each in zip(observed, classes, strict=True)]
        pattern = np.arange(len(some))
        if not by_cell:
            pattern = distinct_rows(np.hstack(weights) > 0)[1]
            pattern = np.unique(pattern + some.site * len(some), return_inverse=True)[1]
        first = np.unique(pattern, return_index=True)[1]
        has_data = np.hstack([each[first] for each in weights]).any(axis=1)
        patterns = Patterns(pattern, np.bincount(pattern) * has_data * 1.0, some.site[first])
        cells = []
        for k, values in enumerate(some.values):
            known = observations[k].gaussian  # pseudo-observations start with no weight
            linear = np.where(observed[k][span] & known, values, 0.0)
            cells.append(Cells(linear, weights[k][first] * known, classes[k]))
        yield RowUnits(some, start + np.arange(len(some)), observations, patterns, cells)


def _people(data: RowData, observations: Sequence[Observation], size: int) -> Iterator[PeopleUnits]:
    assert data.visits is not None
    assert data.study is not None
    elapsed = data.visits.elapsed
    widths = [values.shape[1] for values in data.values]
    memory.require(
        4 * size**2 * sum(widths),
        f"A matrix for each feature, over {size} components and other terms,",
        "Keep fewer features, or lower max_rank.",
    )
    all_apart = bool(approximated(data, observations))
    observed = np.packbits(~np.isnan(np.hstack(data.values)), axis=1)
    for rows in data.visits.by_person():
        n_people, n_visits = rows.shape
        memory.require(
            12 * n_visits**2 * (size**2 + sum(widths)),
            f"A person with {n_visits:,} rows",
            "Average the rows that lie close in time. If these are groups of people, use site=.",
        )
        pattern = np.arange(n_people)
        if not all_apart:
            parts = elapsed[rows], data.site[rows], observed[rows].reshape(n_people, -1)
            keys = np.hstack([np.ascontiguousarray(part).view("u1") for part in parts])
            pattern = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
        order = np.argsort(pattern, kind="stable")
        step = STACK_CELLS // (n_visits**2 * max(size**2 // 2, *widths)) + 1
        for start in range(0, pattern.max() + 1, step):
            people = order[slice(*pattern[order].searchsorted([start, start + step]))]
            first = people[np.unique(pattern[people], return_index=True)[1]]
            times = elapsed[rows[first]]
            schedules = Schedules(times, data.study.kernels(times))
            members = rows[people].ravel()
            yield PeopleUnits(
                data.taken(members), members, observations, pattern[people] - start, schedules
            )
