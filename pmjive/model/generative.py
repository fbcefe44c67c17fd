"""The ProJIVE model (Murden, Tian, Qiu and Risk), as it generates data.

For subject i and block k,

    z_i    ~ Gamma' u_i + score prior                    scores, in a part z_ig for each group g
    W_gk   ~ prior                                       loadings, for each group that block k has
    eta_ik = mu_k + D_k u_i + sum over g of W_gk z_ig    linear predictor
    x_ik   ~ family_k(eta_ik)                            observation

The joint group loads on every block, an individual group on one, and a partial group on some.
With standard normal scores and a Gaussian family, ``x_ik = eta_ik + e_ik``, this is the paper's
model. The scores can then be integrated out: `marginal.py` does that. `score_priors.py` has the
scores' priors, and `variables.py` the names, the other priors and the bookkeeping of missing cells.

Where rows are visits or come from several sites, the scores' prior ties a person's rows together
(`level_priors.py`), and mu has a trend, site effects and personal residuals (`study_terms.py`).
Any predictors u act on the scores by Gamma, and on single features by D (`direct_effects.py`).
An outcome is regressed on the scores and on the residuals (`outcome_terms.py`).
"""

from typing import NamedTuple

from pmjive.components.structure import Group
from pmjive.model.variables import Declared
from pmjive.support.types import Tensor


class Generated(NamedTuple):
    scores: dict[Group, Tensor]
    signals: list[Tensor]  # for each block, scores times loadings


def generate(model: Declared) -> Generated:
    """Add the scores and the observations to the open PyMC model, which has the parameters."""
    z = model.scores()
    W = model.loadings

    signals = []
    etas = []
    for k, family in enumerate(model.families):
        signal = sum((z[g] @ W[g, k].T for g in model.structure.groups_of(k)), model.zeros(k))
        eta = model.baseline(k) + signal
        model.observe(k, family, eta)
        signals.append(signal)
        etas.append(eta)
    model.observe_outcome(z, etas)
    return Generated(z, signals)
