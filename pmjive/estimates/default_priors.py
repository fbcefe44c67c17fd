"""The priors that a model has where the user leaves them open."""

from collections.abc import Callable
from dataclasses import replace

from pmjive.data.prepare import Prepared
from pmjive.model.priors import LearntPriors, Priors, Unstated

#: Gives the priors that the model's default fit learns. It is called only if they are needed.
Learnt = Callable[[], Priors]


def completed(prepared: Prepared, given: Priors | None, learnt: Learnt) -> Priors:
    """Those that are `given`, and by default weak ones, with a learnt prior on pooled noise.

    A model with people, sites, predictors or an outcome has its learnt priors by default. It keeps
    those on the scores and on the further terms in any case, since `Priors` has no others.
    """
    if not prepared.extensions or isinstance(given, LearntPriors):
        return with_learnt_noise(prepared, given, learnt)
    if given is None:
        return learnt()
    return replace(learnt(), loadings=given.loadings, noise=given.noise)


def with_learnt_noise(prepared: Prepared, given: Priors | None, learnt: Learnt) -> Priors:
    if given is not None and not isinstance(given.noise, Unstated):
        return given
    models = zip(prepared.names, prepared.noise, strict=True)
    pooled = [name for name, model in models if model in ("pooled", "family")]
    if not pooled:
        return replace(given or Priors(), noise="weak")
    noise = learnt().noise
    return replace(given or Priors(), noise={name: noise[name] for name in pooled})
