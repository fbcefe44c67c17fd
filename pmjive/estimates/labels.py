"""Put labels on arrays."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.components.structure import Structure
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.reading.tables import plain_index
from pmjive.model.names import CHAIN, COMPONENT, DRAW, GROUP
from pmjive.support.messages import as_label, listing, quote
from pmjive.support.types import BlockName

T = TypeVar("T")


class ByBlock(dict[BlockName, T]):
    """A dict that lists the blocks when asked for one that does not exist."""

    def __getitem__(self, name: BlockName) -> T:
        return super().__getitem__(as_label(name))

    def __missing__(self, name: BlockName) -> T:
        raise KeyError(f"There is no block {quote(name)}; the blocks are {listing(self, 30)}.")


def by_block(structure: Structure, make: Callable[[int], T]) -> dict[BlockName, T]:
    return ByBlock({name: make(k) for k, name in enumerate(structure.names)})


def labelled(values: Any, name: str | None = None, **axes: Any) -> xr.DataArray:
    """A copy of `values` with these last dimensions; two more in front are chain and draw."""
    return labelled_along(values, axes, name)


def labelled_along(values: Any, axes: Mapping[str, Any], name: str | None = None) -> xr.DataArray:
    leading = zip((CHAIN, DRAW), values.shape[: values.ndim - len(axes)], strict=False)
    every = {dim: np.arange(size) for dim, size in leading} | dict(axes)
    coords = {dim: _index(labels, dim) for dim, labels in every.items()}
    return xr.DataArray(values.copy(), coords=coords, dims=list(every), name=name)


def with_components(
    values: Any, structure: Structure, name: str | None = None, **axes: Any
) -> xr.DataArray:
    """`labelled`, with the components and their groups as the last dimension."""
    array = labelled(values, name, **axes, component=structure.components)
    groups = np.array(structure.component_groups, dtype=object)
    return array.assign_coords({GROUP: (COMPONENT, groups)})


def loadings_by_block(values: Any, structure: Structure, steps: Preprocessing, **axes: Any) -> Any:
    """Split stacked loadings by block, keeping the components that load on each."""

    def make(k: int) -> xr.DataArray:
        part = values[..., steps.slices[k], :]
        features = steps.features[k]
        array = with_components(part, structure, "loadings", **axes, feature=features)
        return array.isel(component=structure.mask[k])

    return by_block(structure, make)


def _index(labels: Any, name: str) -> pd.Index:
    index = plain_index(labels)
    return pd.Index(index.to_numpy(), dtype=index.dtype, name=name, copy=True, tupleize_cols=False)
