"""What format 2 adds to a file: families, the variational belief and the tests of sharing."""

from dataclasses import fields, replace
from typing import Any

import xarray as xr

from pmjive.data.reading.levels import Coding
from pmjive.estimates.state import State
from pmjive.model.families.base import CLASSES, Family
from pmjive.model.families.standard import NAMED
from pmjive.solvers.variational.belief import Belief, Block
from pmjive.solvers.variational.links import Sharing
from pmjive.storage import label_codec as codec

Parts = dict[str, Any]


class UnknownFamily(ValueError):
    """The file names a family whose class has not been defined in this process."""


def pack(variables: Parts, metadata: Parts, state: State) -> None:
    metadata["sharing"] = state.sharing
    metadata["families"] = [
        {name: codec.encode(x) for name, x in vars(coding).items() if name != "family"}
        | {"block": k, "family": coding.family.name, "settings": _settings(coding.family)}
        for k, coding in state.preprocessing.codings.items()
    ]
    if (belief := state.belief) is None:
        return
    metadata["belief"] = {"n_terms": belief.n_terms, "rank": belief.rank}
    arrays = {"belief_unit": state.unit, "belief_mixing": belief.mixing}
    for k, block in enumerate(belief.blocks):
        arrays |= {f"belief_{k}_{x.name}": getattr(block, x.name) for x in fields(block)}
    for name, array in arrays.items():
        if array is not None:
            variables[name] = [f"{name}_axis_{i}" for i in range(array.ndim)], array


def codings(metadata: Parts) -> dict[int, Coding]:
    found = {}
    for each in map(dict, metadata.get("families", ())):
        k, family = each.pop("block"), _family(each.pop("family"), each.pop("settings"))
        found[k] = Coding(family, **{name: codec.decode(x) for name, x in each.items()})
    return found


def unpack(state: State, dataset: xr.Dataset, metadata: Parts) -> State:
    def array(name: str) -> Any:
        return dataset[f"belief_{name}"].values if f"belief_{name}" in dataset else None

    if metadata.get("sharing") is not None:
        state = replace(state, sharing=tuple(Sharing(*row) for row in metadata["sharing"]))
    if "belief" not in metadata:
        return state
    blocks = tuple(
        Block(*(array(f"{k}_{x.name}") for x in fields(Block)))
        for k in range(len(state.structure.names))
    )
    belief = Belief(blocks, **metadata["belief"], mixing=array("mixing"))
    return replace(state, belief=belief, unit=array("unit"))


def _settings(family: Family) -> Parts:
    """A user's family may hold plain values, such as a limit of detection."""
    return {name: codec.encode(value) for name, value in vars(family).items()}


def _family(name: str, settings: Parts) -> Family:
    if name in NAMED:
        return NAMED[name]
    if name not in CLASSES:
        raise UnknownFamily(
            f"This result has a family of your own, {name!r}, and a file holds no code. Define or "
            "import that class, then load it again."
        )
    family = object.__new__(CLASSES[name])
    vars(family).update({key: codec.decode(value) for key, value in settings.items()})
    return family
