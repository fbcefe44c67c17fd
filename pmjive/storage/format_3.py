"""The arrays of a file of format 3, under the names and with the meanings of today's."""

from typing import Any

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.estimates.state import State

# A block's arrays that have an entry for each regressor, and the axis that those run along.
_BY_REGRESSOR = {
    "coefficient_mean": 1,
    "covariance_axes": 0,
    "false_sign_rate": 1,
    "prior_variance": 0,
    "slab_variance": 0,
    "slab_probability": 0,
}


def upgraded(old: dict[str, Any], state: State, reported: Parameters) -> dict[str, Any]:
    """It had each site as a column of the design, and sites alone as a prior with one level.

    Its noise variances left out the personal residuals of blocks that are not Gaussian. Its outcome
    was regressed on residuals in units of the spreads that those variances gave.
    """
    steps = state.preprocessing
    new = old | {
        "noise_variance": reported.noise.copy(),
        "outcome_feature_spread": reported.spread(),
    }
    if "factor_basis" not in old:
        return new
    if not steps.design.repeated:
        new.pop("level_covariance", None)
    if not len(steps.design.sites):
        new.pop("site_shift_covariance", None)
    average = reported.flat()
    for k, part in enumerate(steps.slices):
        prefix = f"block{k}_"
        if len(steps.design.sites):
            _set_sites_apart(new, prefix, steps.design.n_columns, len(steps.design.sites))
        if k not in steps.codings:
            new[prefix + "mean_at_average_row"] = average.mean[:, part].mean(axis=0)
            continue
        new[prefix + "latent_noise"] = average.noise[:, part].mean(axis=0)
        if prefix + "personal_variance" in old:
            personal = old[prefix + "personal_variance"].sum(axis=1)
            new["noise_variance"][..., part] += old["unit"][part] ** 2 * personal
    return new


def _set_sites_apart(arrays: dict[str, Any], prefix: str, n_columns: int, n_sites: int) -> None:
    sites = n_columns + np.arange(n_sites)
    effects = arrays[prefix + "coefficient_mean"][:, sites]
    variances = arrays.get(prefix + "prior_variance", arrays.get(prefix + "slab_variance"))
    arrays[prefix + "site_effect_mean"] = effects
    arrays[prefix + "site_effect_axes"] = arrays[prefix + "covariance_axes"][sites]
    arrays[prefix + "site_effect_variance"] = np.zeros(effects.shape)
    arrays[prefix + "site_prior_variance"] = np.asarray(variances)[n_columns]
    arrays.setdefault(prefix + "site_prior_mean", np.zeros(effects.shape))
    for name, axis in _BY_REGRESSOR.items():
        if prefix + name in arrays:
            arrays[prefix + name] = np.delete(arrays[prefix + name], sites, axis)
    positions = np.delete(arrays[prefix + "regressor_position"], sites)
    arrays[prefix + "regressor_position"] = positions - n_sites * (positions >= n_columns)
