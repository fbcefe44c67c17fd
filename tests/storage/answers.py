"""What a saved result is asked, both by the release that saved it and by the tests."""

import numpy as np
import pandas as pd


def answers(result):
    """Lists of numbers by name, through the public interface alone."""
    blocks = {name: x.iloc[:3] for name, x in result.impute().items()}
    first, *_, last = result.blocks
    given = {}
    if result.preprocessing[first].sizes["term"]:
        given["covariates"] = pd.DataFrame({"age": [30.0, 50.0, 75.0]}, blocks[first].index)
    found = {
        "variance_explained": result.variance_explained.values.ravel()[:20],
        "transform": result.transform({last: blocks[last]}, **given).to_dataarray(),
        "predict": result.predict({last: blocks[last]}, first, **given).to_dataarray()[..., :6],
    }
    for name in result.blocks:
        found[f"reconstruct {name}"] = result.reconstruct(name).to_dataarray()[:, :3, :6]
        found[f"noise {name}"] = result.noise_variance[name].values.ravel()[:6]
        if hasattr(result, "elbo"):
            found[f"loadings_sd {name}"] = result.loadings_sd[name][:6]
    for name, table in result.family_parameters.items():
        found |= {f"{key} {name}": np.ravel(x)[:6] for key, x in table.items()}
    if hasattr(result, "elbo"):
        found["sharing"] = result.sharing[["correlation", "p", "q", "kept"]].to_numpy(float)
        found["elbo"] = result.elbo
    if "sparse" in repr(result):
        found["false_sign_rate"] = result.false_sign_rate[first][:20]
    return {name: np.ravel(x).tolist() for name, x in found.items()}


def cohort_answers(result):
    """The same for a fit with people, times, sites and a survival outcome."""
    blocks = {"b": result.impute()["b"].iloc[:2]}
    design = {"person": ["new", "new"], "time": [0.0, 1.5], "site": ["site1", "unseen"]}
    found = {
        "forecast": result.forecast([4.0], "a").to_dataarray()[:, :2],
        "predict": result.predict(blocks, "a", **design).to_dataarray(),
        "survival": result.predict_outcome(blocks, [2, 6], **design)["survival"],
        "variance_by_level": result.variance_by_level,
        "outcome_sources": result.outcome_sources,
        "loadings_sd": result.loadings_sd["a"],
    }
    return {name: np.ravel(x).tolist() for name, x in found.items()}
