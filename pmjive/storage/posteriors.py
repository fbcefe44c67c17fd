"""A variational posterior, the families and the tests of sharing, under the file's own names."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmjive.data.reading.levels import Coding
from pmjive.estimates.state import State
from pmjive.model.families.base import CLASSES, Family
from pmjive.model.families.standard import NAMED
from pmjive.model.level_priors import Residuals
from pmjive.model.loading_priors import LoadingPrior, SparseLoadingPrior
from pmjive.model.noise_priors import InverseGammaNoise, NormalParameters
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.variational.sharing import Sharing
from pmjive.storage import label_codec as codec
from pmjive.storage.format_2 import upgraded

Parts = dict[str, Any]

#: For each name in the file: its dimensions, and the field of a block's posterior that it holds.
_BLOCK = {
    "regressor_position": ("regressor", "columns"),
    "coefficient_mean": ("feature regressor", "mean"),
    "covariance_axes": ("regressor axis", "axes"),
    "covariance_spread": ("feature axis", "spread"),
    "false_sign_rate": ("feature regressor", "false_sign"),
    "information": ("feature", "information"),
    "noise_precision": ("feature", "precision"),
    "noise_shape": ("feature", "noise_shape"),
    "family_parameters": ("feature parameter", "own"),
    "predictive_leverage": ("feature", "leverage"),
    "predictive_inflation": ("", "inflation"),
    "predictive_widening": ("feature", "widening"),
    "predictive_ceiling": ("feature", "ceiling"),
    "site_prior_mean": ("feature site", "site_centre"),
}
#: The same for its priors, by their class.
_PRIORS: dict[type, dict[str, tuple[str, str]]] = {
    LoadingPrior: {"prior_variance": ("regressor", "variance")},
    SparseLoadingPrior: {
        "slab_variance": ("regressor", "variance"),
        "slab_probability": ("regressor", "slab"),
    },
    InverseGammaNoise: {
        "noise_prior_shape": ("", "shape"),
        "noise_prior_rate": ("feature", "rate"),
    },
    NormalParameters: {
        "family_prior_mean": ("parameter", "mean"),
        "family_prior_variance": ("parameter", "variance"),
    },
    Residuals: {
        "personal_variance": ("feature level", "personal"),
        "personal_prior_mean": ("level", "centre"),
        "personal_prior_variance": ("level", "variance"),
        "site_noise": ("site", "site_noise"),
    },
}
_FIELDS = {
    InverseGammaNoise: "noise_prior",
    NormalParameters: "noise_prior",
    Residuals: "residuals",
}


class UnknownFamily(ValueError):
    """The file names a family whose class has not been defined in this process."""


def pack(variables: Parts, metadata: Parts, state: State) -> None:
    metadata["sharing"] = state.sharing
    metadata["families"] = [
        {name: codec.encode(x) for name, x in vars(coding).items() if name != "family"}
        | {"block": k, "family": coding.family.name, "settings": _settings(coding.family)}
        for k, coding in state.preprocessing.codings.items()
    ]
    if (fitted := state.fitted) is not None:
        variables["unit"] = "feature", state.unit
        variables["factor_basis"] = ("factor", "component"), fitted.change
    if fitted is not None or state.score_prior is not None:
        prior = state.score_prior if fitted is None else fitted.prior
        variables["factor_precision"] = ("factor", "other_factor"), prior.precision  # type: ignore[union-attr]
    for k, block in enumerate(fitted.blocks if fitted else ()):
        for part in (block, block.prior, block.noise_prior, block.residuals):
            names = _BLOCK if part is block else _PRIORS.get(type(part), {})
            for name, (dims, field) in names.items():
                array = getattr(part, field)
                if array is not None and np.ndim(array) == len(dims.split()):
                    variables[f"block{k}_{name}"] = [f"block{k}_{x}" for x in dims.split()], array


def codings(metadata: Parts) -> dict[int, Coding]:
    found = {}
    for each in map(dict, metadata.get("families", ())):
        k, family = each.pop("block"), _family(each.pop("family"), each.pop("settings"))
        found[k] = Coding(family, **{name: codec.decode(x) for name, x in each.items()})
    return found


def unpack(state: State, dataset: xr.Dataset, metadata: Parts) -> State:
    arrays = {str(name): x.values[()] for name, x in dataset.data_vars.items()}
    if "belief" in metadata:
        arrays = upgraded(arrays, state, metadata["belief"]["n_terms"])
    if metadata.get("sharing") is not None:
        state = replace(state, sharing=tuple(Sharing(*row) for row in metadata["sharing"]))
    prior = ScorePrior(arrays["factor_precision"]) if "factor_precision" in arrays else None
    if prior is None or "factor_basis" not in arrays:
        return replace(state, score_prior=prior)

    def block(k: int) -> BlockPosterior:
        def fields(names: dict[str, tuple[str, str]]) -> Parts:
            keys = {f"block{k}_{name}": field for name, (_, field) in names.items()}
            return {field: arrays[key] for key, field in keys.items() if key in arrays}

        given = {kind: fields(names) for kind, names in _PRIORS.items()}
        named = {
            _FIELDS.get(kind, "prior"): kind(**found) for kind, found in given.items() if found
        }
        return BlockPosterior(**fields(_BLOCK), **named)

    blocks = tuple(map(block, range(len(state.structure.names))))
    q = len(state.preprocessing.term_units) + metadata.get("study", {}).get("n_terms", 0)
    fitted = ParameterPosterior(blocks, q, prior, arrays["factor_basis"])
    return replace(state, fitted=fitted, unit=arrays["unit"])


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
