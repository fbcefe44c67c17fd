"""The subjects' measurements: one dense table, or each block by itself if any is sparse."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pmjive.data.subjects.cohort import Cohort
from pmjive.model.names import SUBJECT
from pmjive.support.types import Array

Parts = dict[str, Any]


def pack(variables: Parts, cohort: Cohort, feature_dim: str) -> None:
    if cohort.dense:
        variables["data"] = (SUBJECT, feature_dim), cohort.whole().values
        return
    for k, (matrix, position) in enumerate(zip(cohort.matrices, cohort.positions, strict=True)):
        name = f"block{k}_data"
        if position is not None:
            variables[f"{name}_row"] = SUBJECT, position
        if sparse.issparse(matrix):
            variables[f"{name}_values"] = f"{name}_entry", matrix.data
            variables[f"{name}_columns"] = f"{name}_entry", matrix.indices
            variables[f"{name}_row_starts"] = f"{name}_row_edge", matrix.indptr
        else:
            variables[name] = (
                (f"{name}_subject", f"{name}_feature"),
                np.asarray(matrix, dtype=float),
            )


def unpack(dataset: xr.Dataset, slices: list[slice]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A cohort's matrices and positions."""
    if "data" in dataset:
        return tuple(dataset["data"].values[:, part] for part in slices), (None,) * len(slices)
    matrices: list[Any] = []
    positions: list[Array | None] = []
    for k, part in enumerate(slices):
        name = f"block{k}_data"
        positions.append(dataset[f"{name}_row"].values if f"{name}_row" in dataset else None)
        if name in dataset:
            matrices.append(dataset[name].values)
            continue
        arrays = tuple(dataset[f"{name}_{x}"].values for x in ("values", "columns", "row_starts"))
        matrices.append(sparse.csr_array(arrays, (len(arrays[2]) - 1, part.stop - part.start)))
    return tuple(matrices), tuple(positions)
