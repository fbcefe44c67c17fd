"""New subjects' blocks, matched to the features and covariates of a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.components.structure import block_position
from pmjive.data.preprocessing import designs, limits
from pmjive.data.preprocessing import exposure as exposures
from pmjive.data.preprocessing import predictors as predicting
from pmjive.data.preprocessing.covariates import design_matrix
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.reading import codes, levels
from pmjive.data.reading.containers import from_other_frames, lacks_index
from pmjive.data.reading.tables import (
    Table,
    checked_labels,
    dense,
    named_blocks,
    read_table,
)
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.data.subjects.joining import join
from pmjive.data.subjects.matching import Roster, locate, near_misses
from pmjive.data.subjects.outside import rows_for_all
from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array, BlockName


def new_cohort(
    blocks: Any,
    covariates: Any,
    preprocessing: Preprocessing,
    ignore: int | None = None,
    exposure: Any = None,
    visits: Mapping[str, Any] | None = None,
    predictors: Any = None,
    given_limits: limits.GivenLimits | None = None,
) -> Cohort:
    """Read any subset of the fitted blocks, other than the one at position `ignore`."""
    names = preprocessing.names
    given = {
        k: _read(block, k, preprocessing)
        for k, block in by_position(blocks, names).items()
        if k != ignore
    }
    if not given:
        others = [name for k, name in enumerate(names) if k != ignore]
        raise ValueError(f"blocks holds nothing to work from; give any of {listing(others)}.")

    visits = visits or {}
    designs.check_given(preprocessing.study, visits)
    tables, subjects = join(list(given.values()), visits.get("person"))
    given = dict(zip(given, tables, strict=True))
    design = np.ones((len(subjects.labels), 1))
    if preprocessing.encoding:
        if covariates is None:
            needed = listing(covariate.name for covariate in preprocessing.encoding)
            raise ValueError(
                f"The fit regressed out {needed}; pass these subjects' values as covariates=."
            )
        frame = rows_for_all(covariates, subjects, "covariates")
        design = design_matrix(preprocessing.encoding, frame)
    elif covariates is not None:
        raise ValueError("The fit has no covariates; leave covariates= out.")
    every = [given.get(k, Table(name, None, None, None)) for k, name in enumerate(names)]
    cohort = Cohort.of(every, subjects, preprocessing.all_features, design)
    given_limits = given_limits or limits.GivenLimits()
    cohort = limits.read(cohort, given_limits, preprocessing.codings, preprocessing.limits)
    predictor_values = predicting.for_new(predictors, subjects, preprocessing.predictors)
    cohort = replace(cohort, predictors=predictor_values)
    cohort = designs.for_new(cohort, subjects, preprocessing.study, visits)
    return exposures.for_new(cohort, preprocessing.codings, exposure, ignore)


def by_position(blocks: Any, names: tuple[BlockName, ...]) -> dict[int, Any]:
    """The blocks that are given, by their positions in the fit."""
    if isinstance(blocks, list | tuple):
        if len(blocks) != len(names):
            raise ValueError(
                f"A list of blocks needs an entry, or None, for each of {listing(names)}; got "
                f"{len(blocks)}. Give a dict by name for a subset."
            )
        blocks = dict(zip(names, blocks, strict=True))
    given = {block_position(name, names, "blocks"): x for name, x in named_blocks(blocks).items()}
    return {k: block for k, block in given.items() if block is not None}


def values_for(subjects: Roster, block: Any, k: int, preprocessing: Preprocessing) -> Array:
    """A block's values for a fit's own subjects, (subject, feature), NaN where none is given."""
    features = preprocessing.all_features[k]
    if isinstance(block, pd.DataFrame) and preprocessing.named[k]:
        labels = checked_labels(f"Block {quote(preprocessing.names[k])}", block.columns, "feature")
        if labels.isin(features).all():
            block = block.set_axis(labels, axis=1).reindex(columns=features)
    table = _read(block, k, preprocessing)
    values = np.asarray(dense(table.matrix), dtype=float)
    if table.subjects is None and len(values) != len(subjects.labels):
        raise ValueError(
            f"{table.title} has {len(values)} rows and the fit {len(subjects.labels)} subjects; "
            "give a row for each, with NaN for no value."
        )
    rows = locate(subjects, table.roster)
    strangers = np.setdiff1d(np.arange(len(values)), rows)
    if len(strangers):
        raise ValueError(
            f"{table.title} has subjects that are not in the fit: "
            f"{listing(table.roster.labels[strangers])}. Give fitted subjects only."
        )
    return np.where(rows[:, None] >= 0, values[rows], np.nan)


def warn_of_codes(cohort: Cohort, preprocessing: Preprocessing, spread: Array) -> None:
    """Look for codes for missing, given the `spread` of each kept feature once preprocessed."""
    if cohort.lazy:
        return
    widths = np.zeros(cohort.shape[1])
    widths[preprocessing.kept] = spread * preprocessing.scale[preprocessing.kept]
    counts = np.zeros(len(widths), dtype=bool)
    for part, family in zip(cohort.slices, preprocessing.suggested, strict=False):
        counts[part] = family == "negativebinomial"
    for k in preprocessing.codings:
        widths[cohort.slices[k]] = 0

    def search(chunk: Chunk) -> dict[int, list[float]]:
        centre = chunk.design @ preprocessing.coefficients
        measured = np.where(chunk.sides(), np.nan, chunk.values) if chunk.limits else chunk.values
        return codes.far_from(measured, centre, widths, counts)

    suspects = cohort.total(search, lambda a, b: b | a)
    for name, labels, part in zip(cohort.names, cohort.features, cohort.slices, strict=True):
        here = {
            j - part.start: x
            for j, x in suspects.items()
            if part.start <= j < part.stop and widths[j]
        }
        for finding in codes.findings(here, labels):
            warn(f"Block {quote(name)} {finding}", DataWarning)


def _read(block: Any, k: int, preprocessing: Preprocessing) -> Table:
    table = _matched(block, k, preprocessing)
    if k in preprocessing.codings:
        levels.check(table, preprocessing.codings[k])
    return table


def _matched(block: Any, k: int, preprocessing: Preprocessing) -> Table:
    name = preprocessing.names[k]
    expected = preprocessing.all_features[k]
    numbered = lacks_index(block)
    block = from_other_frames(block)
    if isinstance(block, xr.DataArray) and block.ndim == 1 and len(expected) > 1:
        label = [block["subject"].item()] if "subject" in block.coords else [0]
        block = block.to_series().to_frame().T.set_axis(pd.Index(label, tupleize_cols=False))
    if isinstance(block, pd.Series) and len(expected) > 1:  # one subject
        block = block.to_frame().T
    elif isinstance(block, np.ndarray) and block.ndim == 1:
        block = block[None] if len(expected) > 1 else block[:, None]
    title = f"Block {quote(name)}"
    by_name = preprocessing.named[k]
    if by_name and isinstance(block, pd.DataFrame):  # unknown columns need not be numbers
        labels = checked_labels(title, block.columns, "feature")
        columns = _match(title, labels, k, preprocessing)
        block = block.iloc[:, np.sort(columns[columns >= 0])]
    if k in preprocessing.codings:
        block = levels.recoded(name, block, preprocessing.codings[k], expected)
    table = read_table(name, block, in_passes=k in preprocessing.codings)
    if numbered:
        table = replace(table, subjects=None)
    if not by_name or table.features is None:
        if table.matrix.shape[1] != len(expected):
            raise ValueError(
                f"{title} has {count(table.matrix.shape[1], 'column')}, but had {len(expected)} in "
                "the fit; give the same features in the same order, with subjects in rows."
            )
        return table
    if table.features.equals(expected):
        return table
    # Only a feature that was set aside can be absent here, and its values are never read.
    columns = np.maximum(_match(title, table.features, k, preprocessing), 0)
    return replace(table, matrix=table.matrix[:, columns], features=expected)


def _match(title: str, labels: pd.Index, k: int, preprocessing: Preprocessing) -> Any:
    """The position in `labels` of each of the block's features, or -1."""
    expected = preprocessing.all_features[k]
    columns = labels.get_indexer(expected)
    absent = expected[(columns < 0) & preprocessing.kept[preprocessing.all_slices[k]]]
    if len(absent):
        number, reason = near_misses(expected, labels)
        fix = "Add them, as columns of NaN if they were not measured."
        raise ValueError(
            f"{title} lacks {count(len(absent), 'feature')} of the fit: {listing(absent)}. "
            + (f"The names {reason}" if number else fix)
        )
    extra = labels[~labels.isin(expected)]
    if len(extra):
        warn(
            f"{title} has {count(len(extra), 'column')} unknown to the fit, and ignored: "
            f"{listing(extra)}.",
            DataWarning,
        )
    return columns
