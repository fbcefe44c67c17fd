"""The Gibbs sampler as a step method of `pm.sample`."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.compound import BlockedStep

from pmjive.backend.compat import interpreted
from pmjive.front.submodel import Submodel, submodels_of
from pmjive.solvers.gibbs.points import Point, PointSweeps
from pmjive.solvers.gibbs.reading import Reading
from pmjive.solvers.nuts.sampling import check_proper
from pmjive.support.parallel import blas_threads


class GibbsStep(BlockedStep):
    """Gibbs sampling of ProJIVE's variables in your own model: ``pm.sample(step=pj.GibbsStep())``.

    It draws each variable of `ProJIVE.build` whose prior it knows and on which none of your terms
    depends. PyMC gives all the others to NUTS, so the posterior is exact whatever you add. The
    priors that it knows are the named and the learnt ones; a Normal, Laplace, StudentT or Cauchy on
    loadings; a Gamma or InverseGamma on noise; and a Normal on scores whose sigma is the same for
    all subjects. Their parameters may depend on variables of yours.

    Unless you pass `initvals`, chains start from `Submodel.initvals`.

    Parameters
    ----------
    model : pm.Model, optional
        By default the open one.

    Attributes
    ----------
    vars : list
        The variables that it draws.
    """

    name = "gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, *, model: pm.Model | None = None) -> None:
        root = pm.modelcontext(model).root
        parts = submodels_of(root)
        if not parts:
            raise ValueError(
                "GibbsStep needs the model in which ProJIVE.build() was called. A copy, such as "
                "pm.do makes, and the model of to_pymc() will not do."
            )
        self._sweeps = [_sweeps_of(part) for part in parts]
        drawn = [variable for each in self._sweeps for variable in each.reading.drawn]
        if not drawn:
            raise ValueError(
                "Your model depends on all of ProJIVE's variables, which leaves none for Gibbs "
                "sampling. Call pm.sample without step=."
            )
        self.vars = [root.rvs_to_values[variable] for variable in drawn]
        self.rng = np.random.default_rng()
        self.tune = True
        initvals = {name: x for part in parts for name, x in part.initvals().items()}
        with interpreted():
            start = make_initial_point_fn(model=root, overrides=initvals, jitter_rvs=set())(0)
        names = [root.rvs_to_values[root[name]].name for name in initvals]
        self._start = {name: start[name] for name in names}
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """PyMC calls this before each chain."""
        self._chain = [sweeps.new_sweep() for sweeps in self._sweeps]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One sweep."""
        default = self._sweeps[0].default
        if all(np.array_equal(point[name], default[name]) for name in self._start):
            point = point | self._start
        with blas_threads(0), np.errstate(over="ignore", invalid="ignore"):
            for sweeps, sweep in zip(self._sweeps, self._chain, strict=True):
                sweep.tuning = self.tune
                point = sweeps.step(point, sweep, self.rng)
        return point, [{}]


def _sweeps_of(part: Submodel) -> PointSweeps:
    if not part.signal:
        raise ValueError("GibbsStep draws the scores, so call build with latent=True.")
    check_proper(part._priors_alone)
    scores = {group: part.scores[group.label] for group in part._declared.structure.groups}
    with interpreted():
        return PointSweeps(Reading(part._model, part._declared, scores))
