"""Write a fit into a MuData."""

from typing import Any

import numpy as np

from pmjive.messages import listing, quote
from pmjive.results.fit import Fit


def annotate_mudata(mdata: Any, fit: Fit, *, key: str = "projive") -> None:
    """Store scores and loadings in a MuData, in place, where scverse tools look for them.

    Parameters
    ----------
    mdata : MuData
        With a modality for each block. Subjects and features are matched by name.
    fit : Fit
    key : str
        Scores go to ``obsm["X_<key>"]`` and their standard deviations to ``obsm["<key>_sd"]``, NaN
        for subjects that the fit lacks. Loadings go to ``varm["<key>_loadings"]`` of the MuData and
        of each modality, zero where a component does not load. ``uns["<key>"]`` holds the
        components' labels and groups, and each block's variance explained.
    """
    if not hasattr(mdata, "mod") or not isinstance(fit, Fit):
        raise TypeError("annotate_mudata takes a MuData and then a Fit.")
    if absent := [name for name in fit.blocks if name not in mdata.mod]:
        raise ValueError(
            f"The MuData has no modality {listing(absent)}; it has {listing(mdata.mod)}."
        )
    scores = fit.scores
    components = scores["component"].values
    if not mdata.obs_names.isin(scores["subject"].values).any():
        raise ValueError(
            "The MuData has none of the fit's subjects; use fit.transform for new ones."
        )
    loadings = {}
    for name, array in fit.loadings.items():
        features = mdata.mod[name].var_names.to_numpy(dtype=object)
        if not np.isin(array["feature"].values, features).any():
            raise ValueError(f"Modality {quote(name)} has none of the features that were fitted.")
        loadings[name] = array.reindex(
            feature=features, component=components, fill_value=0.0
        ).values

    subjects = mdata.obs_names.to_numpy(dtype=object)
    mdata.obsm[f"X_{key}"] = scores.reindex(subject=subjects).values
    mdata.obsm[f"{key}_sd"] = fit.scores_sd.reindex(subject=subjects).values
    stacked = np.zeros((mdata.n_vars, len(components)))
    for name, values in loadings.items():
        mdata.mod[name].varm[f"{key}_loadings"] = values
        position = np.ravel(mdata.varmap[name]).astype(int)  # counts from 1; 0 means absent
        stacked[position > 0] = values[position[position > 0] - 1]
    mdata.varm[f"{key}_loadings"] = stacked
    mdata.uns[key] = {
        "components": components.astype(str),
        "groups": scores["group"].values.astype(str),
        "blocks": np.array(fit.blocks, dtype=str),
        "variance_explained": fit.variance_explained.values,
    }
