"""Turn a synthetic Gaussian block into one of another family, with the same signal."""

from typing import Any

import numpy as np
import pandas as pd

from pmjive.model import averaging
from pmjive.model.families.base import Family
from pmjive.model.observation import Observation
from pmjive.support.types import BlockName

#: The natural logarithms that give alpha 5, sigma 1 and nu 4, and cutpoints 1.6 apart.
_PARAMETERS = {"negativebinomial": [np.log(5)], "t": [0, np.log(2)], "ordinal": [np.log(1.6)] * 3}
#: About the standard deviation of each support's latent noise, which is 1 in the Gaussian block.
_NOISE = {"binary": np.pi / 3**0.5, "ordinal": np.pi / 3**0.5, "count": 0.5}


def observe(
    data: Any,
    name: BlockName,
    family: Family,
    rng: np.random.Generator,
    more: Any = 0,
    personal_variance: float = 0.0,
) -> None:
    """Redraw one block of a `Simulation` in place, and restate its truth on the latent scale.

    `more` is added to the linear predictor, in units of the Gaussian block's noise. Its personal
    residuals have the `personal_variance`, which counts as noise.
    """
    frame = data.complete[name]
    size = _NOISE.get(family.support, 1.0)
    p = frame.shape[1]
    ordinal = family.support == "ordinal"
    block = Observation(family, np.ones(p), [(1, 2, 3, 4, 5)] * p * ordinal, [1] * p)
    extra = np.tile(_PARAMETERS.get(family.name, block.prior[0]), (p, 1))
    level = rng.uniform(-1, 1, p) * (family.support != "real")
    level += {"count": 2.0, "ordinal": 0.8}.get(family.support, 0.0)
    loadings = data.loadings[name] = data.loadings[name] * size
    signal = data.scores.sel(component=loadings["component"]).values @ loadings.values.T
    values = averaging.draw(block, level + signal + size * more, extra, rng) + ordinal
    noise = averaging.latent_noise(block, level, extra, np.ones(p))
    data.noise_variance[name][:] = noise + size**2 * personal_variance
    data.complete[name] = pd.DataFrame(values, frame.index, frame.columns)
    data.blocks[name] = data.complete[name].copy()
