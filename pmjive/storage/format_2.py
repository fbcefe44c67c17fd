"""The variational posterior of a file of format 2, under the names of format 3."""

from typing import Any

import numpy as np

from pmjive.estimates.state import State
from pmjive.model import constants


def upgraded(old: dict[str, Any], state: State, n_terms: int) -> dict[str, Any]:
    """Its factors were ``mixing @ scores`` for standard normal scores.

    A Gaussian block had no slopes: they are added as known to be zero. `n_terms` counted the
    design's columns only if some block had them. Its table `extra` held the noise's shape and its
    prior's shape and rate, or else a family's parameters and their prior's means and variances.
    """
    q = state.preprocessing.design.n_columns
    rank = state.structure.rank
    basis = old.get("belief_mixing", np.eye(rank))
    new = {"unit": old["belief_unit"], "factor_basis": basis}
    new["factor_precision"] = np.linalg.inv(basis @ basis.T)
    for k, n in enumerate(state.block_sizes):
        prefix = f"belief_{k}_"
        had = {name.removeprefix(prefix): x for name, x in old.items() if name.startswith(prefix)}
        columns = had["columns"] + (q - n_terms) * (had["columns"] >= n_terms)
        every = np.union1d(np.arange(q), columns)
        place = columns[:, None] == every
        p = len(had["mean"])
        variance = had["prior"] @ place
        variance[:q] = np.r_[constants.INTERCEPT_SD, [constants.SLOPE_SD] * (q - 1)] ** 2
        parts = {
            "regressor_position": every,
            "coefficient_mean": had["mean"] @ place,
            "covariance_axes": place.T @ had["axes"],
            "covariance_spread": had["spread"],
            "information": had["information"],
            "noise_precision": had["precision"],
            "slab_variance" if "slab" in had else "prior_variance": variance,
        }
        if "slab" in had:
            parts["slab_probability"] = np.where(every < q, 1, had["slab"] @ place)
            parts["false_sign_rate"] = had["false_sign"] @ place
        first, second, third = np.split(had["extra"], 3, axis=1)
        if k in state.preprocessing.codings:
            parts |= {
                "family_parameters": first,
                "family_prior_mean": second[0],
                "family_prior_variance": third[0],
            }
        else:
            parts |= {
                "family_parameters": np.zeros((p, 0)),
                "noise_shape": first[:, 0],
                "noise_prior_shape": second[0, 0],
                "noise_prior_rate": third[:, 0],
                "predictive_leverage": np.full(p, 1 + state.structure.mask[k].sum() / n),
            }
        new |= {f"block{k}_{name}": array for name, array in parts.items()}
    return old | new
