"""A synthetic randomised trial: two arms that differ in the first component."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from pmjive.support.types import Array


def add_effects(
    data: Any, time: Array, effect: Any, effect_on_change: Any, rng: np.random.Generator
) -> None:
    """Change a `Simulation` of Gaussian blocks in place. `time` is (person, visit)."""
    for name, size in (("effect", effect), ("effect_on_change", effect_on_change)):
        if size is not None and not (isinstance(size, numbers.Real) and math.isfinite(size)):
            raise ValueError(f"{name} must be a number; got {size!r}.")
    n_people, n_visits = time.shape
    if effect_on_change is not None and n_visits == 1:
        raise ValueError("effect_on_change needs visits; give visits=2 or more, or leave it out.")
    if not data.scores.sizes["component"]:
        raise ValueError("An effect needs a component to act on; raise one of the ranks.")
    treated = np.repeat(rng.permutation(n_people) % 2, n_visits)
    shift = (treated - treated.mean()) * (
        (effect or 0.0) + (effect_on_change or 0.0) * time.ravel()
    )
    data.scores.values[:, 0] += shift
    component = data.scores["component"].values[0]
    for name, loadings in data.loadings.items():
        if component in loadings["component"]:
            data.complete[name] += np.outer(shift, loadings.sel(component=component))
            data.blocks[name] = data.complete[name].copy()
    arms = np.array(["control", "treated"])[treated]
    data.design["predictors"] = pd.DataFrame({"arm": arms}, data.scores.indexes["subject"])
