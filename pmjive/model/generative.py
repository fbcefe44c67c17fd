"""The ProJIVE model (Murden, Tian, Qiu and Risk), as it generates data.

For subject i and block k,

    z_ig   ~ Normal(0, I)                          scores, for each group g of components
    W_gk   ~ prior                                 loadings, for each group that block k has
    eta_ik = mu_k + sum over g of W_gk z_ig        linear predictor
    x_ik   ~ family_k(eta_ik)                      observation

The joint group loads on every block, an individual group on one, and a partial group on some.
With a Gaussian family the last line is ``x_ik = eta_ik + e_ik``, the paper's model, and the scores
can be integrated out: `marginal.py` does that. `variables.py` has the names, the priors and the
bookkeeping of missing cells.
"""

from typing import NamedTuple

import pymc as pm

from pmjive.components.structure import Group
from pmjive.model.variables import Declared
from pmjive.support.types import Tensor


class Latent(NamedTuple):
    scores: dict[Group, Tensor]
    signals: list[Tensor]  # for each block, scores times loadings


def generate(model: Declared) -> Latent:
    """Add the scores and the observations to the open PyMC model, which has the parameters."""
    z = {
        g: pm.Normal(model.names.scores(g), mu=0, sigma=1, dims=model.score_dims(g))
        for g in model.structure.groups
    }
    W = model.loadings

    signals = []
    for k, family in enumerate(model.families):
        signal = sum((z[g] @ W[g, k].T for g in model.structure.groups_of(k)), model.zeros(k))
        eta = model.baseline(k) + signal
        model.observe(k, family, eta)
        signals.append(signal)
    return Latent(z, signals)
