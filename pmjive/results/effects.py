"""What a result adds when the model has predictors."""

import numpy as np
import xarray as xr

from pmjive.data.preprocessing.design import Role
from pmjive.estimates import effects as estimating
from pmjive.estimates.labels import by_block, labelled, with_components
from pmjive.estimates.state import State
from pmjive.model.names import GROUP
from pmjive.support.messages import listing
from pmjive.support.types import BlockName

_SHOWN = 4


def on_scores(state: State) -> xr.Dataset:
    effects = state.need_effects("effects")
    design = state.preprocessing.design
    structure = state.structure
    terms = design.names(Role.PREDICTOR)
    units = design.units(Role.PREDICTOR)[:, None]
    by_component = {
        "estimate": effects.estimate / units,
        "sd": np.sqrt(np.einsum("tcc->tc", effects.covariance)) / units,
        "p_value": estimating.p_values(effects),
    }
    # Here `group` is a dimension, so the components' groups take another name.
    arrays = {
        name: with_components(values, structure, term=terms).rename({GROUP: "component_group"})
        for name, values in by_component.items()
    }
    groups = [group.label for group in structure.groups]
    of_groups = estimating.group_p_values(effects, structure)
    arrays["group_p_value"] = labelled(of_groups, term=terms, group=groups)
    arrays["explained"] = labelled(effects.explained, component=structure.components)
    return xr.Dataset(arrays)


def on_features(state: State) -> dict[BlockName, xr.Dataset]:
    effects = state.need_effects("feature_effects")
    steps = state.preprocessing
    terms = steps.design.names(Role.PREDICTOR)
    units = steps.scale[steps.kept] / steps.design.units(Role.PREDICTOR)[:, None]
    arrays = {
        "estimate": effects.on_features * units,
        "sd": np.sqrt(effects.feature_variance) * units,
    }

    def of_block(k: int) -> xr.Dataset:
        axes = {"term": terms, "feature": steps.features[k]}
        part = steps.slices[k]
        return xr.Dataset({name: labelled(x[:, part], None, **axes) for name, x in arrays.items()})

    return by_block(state.structure, of_block)


def notes(state: State) -> list[str]:
    """For a summary."""
    if state.effects is None:
        return []
    return [f"{explained(state)} All else here is given the predictors; see effects."]


def explained(state: State) -> str:
    names = listing(each.name for each in state.preprocessing.predictors)
    shares = state.need_effects("effects").explained
    order = np.argsort(-shares, kind="stable")
    shown = [c for c in order[:_SHOWN] if shares[c] >= 0.005]
    if not shown:
        return f"The predictors ({names}) explain under 1% of every component."
    parts = [f"{shares[c]:.0%} of {state.structure.components[c]}" for c in shown]
    if len(shown) < len(shares):
        parts.append(f"and at most {max(shares[order[len(shown)]], 0.01):.0%} of any other")
    return f"The predictors ({names}) explain {', '.join(parts)}."
