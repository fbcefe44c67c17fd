"""The posterior, the families and the tests of sharing, under the file's own names."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.data.reading.levels import Coding
from pmjive.estimates.state import State
from pmjive.model.families.base import CLASSES, Family
from pmjive.model.families.standard import NAMED
from pmjive.model.level_priors import RepeatedScores, Residuals
from pmjive.model.loading_priors import LoadingPrior, SparseLoadingPrior
from pmjive.model.noise_priors import GammaNoise, InverseGammaNoise, NormalParameters
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import (
    BlockPosterior,
    DirectEffects,
    ParameterPosterior,
    SiteEffects,
    Widening,
)
from pmjive.solvers.variational.sharing import Sharing
from pmjive.storage import label_codec as codec

Parts = dict[str, Any]
#: For each name in the file: its dimensions, and the field that it holds.
Layout = dict[str, tuple[str, str]]

_BLOCK: Layout = {
    "regressor_position": ("regressor", "columns"),
    "coefficient_mean": ("feature regressor", "mean"),
    "covariance_axes": ("regressor axis", "axes"),
    "covariance_spread": ("feature axis", "spread"),
    "false_sign_rate": ("feature regressor", "false_sign"),
    "information": ("feature", "information"),
    "noise_precision": ("feature", "precision"),
    "noise_shape": ("feature", "noise_shape"),
    "family_parameters": ("feature parameter", "own"),
    "predictive_ceiling": ("feature", "ceiling"),
    "mean_at_average_row": ("feature", "level"),
    "latent_noise": ("feature", "latent_noise"),
}
#: The parts of a block by their class: the field that holds each, and its own layout.
_PARTS: dict[type, tuple[str, Layout]] = {
    LoadingPrior: ("prior", {"prior_variance": ("regressor", "variance")}),
    SparseLoadingPrior: (
        "prior",
        {"slab_variance": ("regressor", "variance"), "slab_probability": ("regressor", "slab")},
    ),
    InverseGammaNoise: (
        "noise_prior",
        {"noise_prior_shape": ("", "shape"), "noise_prior_rate": ("feature", "rate")},
    ),
    GammaNoise: (
        "noise_prior",
        {"variance_prior_shape": ("", "shape"), "variance_prior_rate": ("", "rate")},
    ),
    NormalParameters: (
        "noise_prior",
        {
            "family_prior_mean": ("parameter", "mean"),
            "family_prior_variance": ("parameter", "variance"),
        },
    ),
    Residuals: (
        "residuals",
        {
            "personal_variance": ("feature level", "personal"),
            "personal_prior_mean": ("level", "centre"),
            "personal_prior_variance": ("level", "variance"),
            "site_noise": ("site", "site_noise"),
        },
    ),
    SiteEffects: (
        "sites",
        {
            "site_effect_mean": ("feature site", "mean"),
            "site_effect_axes": ("site axis", "axes"),
            "site_effect_variance": ("feature site", "variance"),
            "site_prior_mean": ("feature site", "prior_mean"),
            "site_prior_variance": ("", "prior_variance"),
        },
    ),
    DirectEffects: (
        "direct",
        {
            "direct_position": ("predictor_term", "columns"),
            "direct_slab_probability": ("predictor_term", "slab"),
            "direct_slab_variance": ("predictor_term", "wide"),
            "direct_large_mean": ("feature predictor_term", "large"),
            "direct_large_variance": ("feature predictor_term", "large_variance"),
            "direct_divergence": ("", "divergence"),
            "total_effect_error": ("feature predictor_term", "error"),
            "total_effect_weight": ("feature predictor_term", "weight"),
            "total_effect_added_variance": ("feature predictor_term", "added_variance"),
        },
    ),
    Widening: (
        "widening",
        {
            "predictive_leverage": ("feature", "linear_predictor"),
            "predictive_inflation": ("", "scores"),
            "predictive_widening": ("feature", "noise"),
        },
    ),
}
_SCORES: Layout = {
    "factor_precision": ("factor other_factor", "precision"),
    "factor_slopes": ("design_column factor", "slopes"),
    "site_shift_covariance": ("factor other_factor", "site_shift"),
}
#: The score priors with further arrays, by which a file's is known.
_SCORE_PRIORS: dict[type, Layout] = {
    RepeatedScores: {"level_covariance": ("level factor other_factor", "levels")},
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
    posterior = state.posterior
    layout = _SCORES | _SCORE_PRIORS.get(type(posterior.prior), {})
    _add(variables, "", layout, posterior.prior)
    steps = state.preprocessing
    if posterior.basis is None and steps.summarisable and steps.is_removed:
        return  # the reported parameters are all that there is
    variables["unit"] = "feature", state.unit
    variables["factor_basis"] = _with_draws(["factor", "component"], posterior.change)
    for k, block in enumerate(posterior.blocks):
        _add(variables, f"block{k}_", _BLOCK, block)
        for kind, (field, layout) in _PARTS.items():
            if type(getattr(block, field)) is kind:
                _add(variables, f"block{k}_", layout, getattr(block, field))


def _add(variables: Parts, prefix: str, layout: Layout, holder: Any) -> None:
    """Leave out the fields that are None, or a default number in place of an array."""
    for name, (dims, field) in layout.items():
        array = getattr(holder, field)
        if array is not None and np.ndim(array) >= len(dims.split()):
            variables[prefix + name] = _with_draws([prefix + dim for dim in dims.split()], array)


def _with_draws(dims: list[str], array: Any) -> tuple[list[str], Any]:
    """All chains' draws are end to end, along a further first dimension."""
    return ["pooled_draw"] * (np.ndim(array) - len(dims)) + dims, array


def codings(metadata: Parts) -> dict[int, Coding]:
    by_block = {}
    for each in map(dict, metadata.get("families", ())):
        k = each.pop("block")
        family = _family(each.pop("family"), each.pop("settings"))
        by_block[k] = Coding(family, **{name: codec.decode(x) for name, x in each.items()})
    return by_block


def unpack(state: State, arrays: Parts, metadata: Parts, reported: Parameters) -> State:
    if metadata.get("sharing") is not None:
        state = replace(state, sharing=tuple(Sharing(*row) for row in metadata["sharing"]))
    prior = state.posterior.prior
    if "factor_precision" in arrays:
        prior = ScorePrior(**_fields(arrays, "", _SCORES))
    for kind, layout in _SCORE_PRIORS.items():
        if _fields(arrays, "", layout):
            prior = kind(**_fields(arrays, "", _SCORES | layout))
    if "factor_basis" not in arrays:
        return replace(state, posterior=replace(state.posterior, prior=prior))
    blocks = tuple(_block(arrays, f"block{k}_") for k in range(len(state.structure.names)))
    n_columns = state.preprocessing.design.n_columns
    posterior = ParameterPosterior(blocks, n_columns, prior, arrays["factor_basis"])
    stored_draws = reported if state.n_chains and not posterior.n_draws else None
    return replace(state, posterior=posterior, unit=arrays["unit"], stored_draws=stored_draws)


def _block(arrays: Parts, prefix: str) -> BlockPosterior:
    fields = _fields(arrays, prefix, _BLOCK)
    for kind, (field, layout) in _PARTS.items():
        if _fields(arrays, prefix, layout):
            fields[field] = kind(**_fields(arrays, prefix, layout))
    point = BlockPosterior.at(fields["columns"], fields["mean"], fields["precision"])
    return replace(point, **fields)


def _fields(arrays: Parts, prefix: str, layout: Layout) -> Parts:
    return {
        field: arrays[prefix + name]
        for name, (_, field) in layout.items()
        if prefix + name in arrays
    }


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
