"""New subjects' blocks, matched to the features and covariates of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.cohort import Cohort
from pmjive.data.covariates import covariate_rows, design_matrix
from pmjive.data.hints import near_misses
from pmjive.data.joining import union_of_subjects, warn_of_near_misses
from pmjive.data.preprocessing import Preprocessing
from pmjive.data.tables import Table, checked_labels, named_blocks, read_table
from pmjive.messages import DataWarning, count, listing, quote, warn
from pmjive.structure import block_position


def new_cohort(
    blocks: Any, covariates: Any, preprocessing: Preprocessing, ignore: int | None = None
) -> Cohort:
    """Read any subset of the fitted blocks, other than the one at position `ignore`."""
    names = preprocessing.names
    if isinstance(blocks, list | tuple):
        if len(blocks) != len(names):
            raise ValueError(
                f"A list of blocks needs an entry, or None, for each of {listing(names)}; got "
                f"{len(blocks)}. Give a dict by name for a subset."
            )
        blocks = dict(zip(names, blocks, strict=True))
    given = {}
    for name, block in named_blocks(blocks).items():
        k = block_position(name, names, "blocks")
        if block is not None and k != ignore:
            given[k] = _read(block, k, preprocessing)
    if not given:
        others = [name for k, name in enumerate(names) if k != ignore]
        raise ValueError(f"blocks holds nothing to work from; give any of {listing(others)}.")

    tables = list(given.values())
    subjects = union_of_subjects(tables)
    warn_of_near_misses(tables)
    design = np.ones((len(subjects), 1))
    if preprocessing.encoding:
        if covariates is None:
            needed = listing(covariate.name for covariate in preprocessing.encoding)
            raise ValueError(
                f"The fit regressed out {needed}; pass these subjects' values as covariates=."
            )
        labelled = any(table.subjects is not None for table in tables)
        design = design_matrix(
            preprocessing.encoding, covariate_rows(covariates, subjects, labelled)
        )
    elif covariates is not None:
        raise ValueError("The fit has no covariates; leave covariates= out.")
    every = [given.get(k, Table(name, None, None, None)) for k, name in enumerate(names)]
    return Cohort.of(every, subjects, preprocessing.all_features, design)


def _read(block: Any, k: int, preprocessing: Preprocessing) -> Table:
    name, expected = preprocessing.names[k], preprocessing.all_features[k]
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
    table = read_table(name, block)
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
    if len(extra := labels[~labels.isin(expected)]):
        warn(
            f"{title} has {count(len(extra), 'column')} unknown to the fit, and ignored: "
            f"{listing(extra)}.",
            DataWarning,
        )
    return columns
