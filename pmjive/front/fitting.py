"""`ProJIVE.fit`'s arguments, checked and sent to the solver that they ask for."""

from dataclasses import dataclass
from typing import Any

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.estimates.state import parameters_for
from pmjive.front import estimation
from pmjive.front.problem import Problem
from pmjive.model import refusals
from pmjive.model.priors import FLAT, Priors, checked
from pmjive.results.fit import Fit
from pmjive.results.variational import VariationalFit
from pmjive.solvers import search
from pmjive.solvers.starts import NAMED
from pmjive.solvers.variational.solve import VariationalOptions
from pmjive.support.messages import (
    check_choice,
    check_flag,
    check_integer,
    check_positive,
    generator,
)
from pmjive.support.progress import progress
from pmjive.support.types import Seed

_TOL = 1e-7


@dataclass(frozen=True)
class FitRequest:
    method: str | None = None
    init: Any = None
    n_starts: int | None = None
    tol: float | None = None
    max_iter: int = 10_000
    accelerate: bool = True
    priors: Priors | None = None
    sparse: bool = False
    random_seed: Seed = None
    progressbar: bool | None = None

    def method_for(self, problem: Problem) -> str:
        if self.method is not None:
            check_choice("method", self.method, (*search.METHODS, "variational"))
            return self.method
        can_maximise = not refusals.PENALISED_FIT.applies(problem.prepared.preprocessing)
        point = problem.classic or (self.priors is not None and can_maximise)
        return "map" if point and not self.sparse else "variational"

    def run(self, problem: Problem) -> Fit:
        """The fit, without the warnings that a user should get."""
        check_flag("sparse", self.sparse)
        check_flag("accelerate", self.accelerate)
        check_integer("max_iter", self.max_iter, 1)
        if self.tol is not None:
            check_positive("tol", self.tol)
        method = self.method_for(problem)
        if method == "variational":
            return self._variational(problem)
        return problem.marked(self._point(problem, method))

    def _variational(self, problem: Problem) -> Fit:
        unused = {
            "n_starts": self.n_starts is not None,
            "accelerate": not self.accelerate,
            "that init": not isinstance(self.init, VariationalFit | None),
        }
        for name in (name for name, given in unused.items() if given):
            raise ValueError(
                f"A variational fit makes its own start and takes its own steps, so {name} does "
                "not apply. Leave it out, or use method='map' or 'em'."
            )
        seed = 0 if self.random_seed is None else int(generator(self.random_seed).integers(2**63))
        options = VariationalOptions(bool(self.sparse), None, self.tol, self.max_iter, seed)
        with progress("Fitting", self.progressbar, figure="ELBO") as report:
            if checked(self.priors) is None:
                return problem.variational(options, self.init, report)
            return problem.under_priors(self.priors, options, self.init, report)

    def _point(self, problem: Problem, method: str) -> Fit:
        refusals.POINT_FIT.check(problem.prepared.preprocessing, f"fit({method!r})")
        priors = self.priors
        n_starts = self.n_starts
        options = search.Options(
            method=method,
            tol=float(self.tol or _TOL),
            max_iter=int(self.max_iter),
            accelerate=bool(self.accelerate),
            n_starts=None if n_starts is None else check_integer("n_starts", n_starts, 1),
        )
        if self.sparse:
            raise ValueError("sparse=True needs method='variational'; leave the method out.")
        if method == "map" and not self.accelerate:
            raise ValueError("accelerate=False selects the plain EM; use it with method='em'.")
        if method == "em" and checked(priors) not in (None, FLAT):
            raise ValueError("The EM maximises the likelihood alone; use method='map' with priors.")
        prepared = problem.prepared
        if priors not in (None, FLAT):
            refusals.PENALISED_FIT.check(prepared.preprocessing, "fit('map') with priors")
        structure = problem.structure(self.progressbar)
        start = self._start(problem, structure)
        pilot = problem.pilot(self.progressbar)._state if prepared.cohort.n_sites else None
        rng = generator(self.random_seed)
        with progress("Fitting", self.progressbar) as report:
            point = estimation.PointProblem(prepared, structure, pilot, start, options, rng, report)
            if priors in (None, FLAT):
                return estimation.maximum_likelihood(point)
            return estimation.posterior_mode(point, problem.priors_of_blocks(priors), priors)

    def _start(self, problem: Problem, structure: Structure) -> str | Parameters | None:
        init = self.init
        if (self.n_starts or 1) > 1 and init not in (None, "random"):
            raise ValueError(
                "n_starts needs the default init or init='random'; the rest are fixed."
            )
        if isinstance(init, Fit):
            return parameters_for(init._state, structure, problem.prepared.preprocessing)
        if init is None:
            return None
        check_choice("init, unless an earlier fit,", init, NAMED)
        return str(init)
