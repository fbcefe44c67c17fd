"""What a `ProJIVE` holds: prepared data, and a structure that is given or learnt on demand."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.estimates import doubts
from pmjive.model.observation import observations_of
from pmjive.model.priors import Priors
from pmjive.results.base import Result
from pmjive.results.fit import Fit, at_floor, not_converged
from pmjive.results.variational import VariationalFit, make_variational
from pmjive.solvers.run import Report, silent
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.solve import Options, solve
from pmjive.support.messages import (
    ConvergenceWarning,
    NoiseFloorWarning,
    RankWarning,
    listing,
    warn,
)
from pmjive.support.progress import progress

R = TypeVar("R", bound=Result)


@dataclass(eq=False)
class Problem:
    prepared: Prepared
    given: Structure | None
    max_rank: int | None = None
    _guide: VariationalFit | None = None

    @property
    def classic(self) -> bool:
        """Whether it is the paper's problem: given ranks, and Gaussian noise that is not pooled."""
        return self.given is not None and not {"pooled", "family"} & set(self.prepared.noise)

    def variational(
        self, options: Options, init: VariationalFit | None = None, report: Report = silent
    ) -> VariationalFit:
        prepared, structure, start = self.prepared, self.given, None
        if init is not None:
            structure, start = init._state.structure, self._belief_of(init, options)
        observations = observations_of(prepared.preprocessing, prepared.statistics.columns.unit)
        options = replace(options, max_rank=self.max_rank)
        found = solve(prepared, observations, structure, start, options, report)
        if init is not None and self.given is None:
            found = replace(found, sharing=init._state.sharing)
        fit = make_variational(prepared, found)
        if init is None and replace(options, max_rank=None) == Options():
            self._guide = fit
        return fit

    def guide(self, progressbar: bool | None = None) -> VariationalFit:
        """The default variational fit, from which other solvers take what the user left open."""
        if self._guide is None:
            with progress("Learning the structure", progressbar, figure="ELBO") as report:
                fit = self.variational(Options(), None, report)
            warn_of(fit, components=False)
            return fit
        return self._guide

    def structure(self, progressbar: bool | None = None) -> Structure:
        return self.given or self.guide(progressbar)._state.structure

    def priors(self, given: Priors | None) -> Priors:
        """Weak ones by default, except that what is pooled has its learnt prior."""
        if given is not None and given.noise != "weak":
            return given
        noise, names = self.prepared.noise, self.prepared.names
        pooled = [x for x, model in zip(names, noise, strict=True) if model in ("pooled", "family")]
        learnt = {name: self.guide().priors.noise[name] for name in pooled}
        return replace(given or Priors(), noise=learnt or "weak")

    def marked(self, result: R) -> R:
        """The result, knowing whether its ranks were learnt."""
        if self.given is not None:
            return result
        return replace(result, _state=replace(result._state, sharing=self.guide()._state.sharing))

    def need_gaussian(self, what: str, fix: str) -> None:
        if others := [self.prepared.names[k] for k in self.prepared.preprocessing.codings]:
            raise ValueError(
                f"{what} needs Gaussian blocks, whose scores can be integrated out, and "
                f"{listing(others)} has another family. {fix}"
            )

    def _belief_of(self, init: VariationalFit, options: Options) -> Belief:
        old, new, belief = init._state, self.prepared, init._state.need_belief()
        features = zip(old.preprocessing.features, new.preprocessing.features, strict=False)
        if not (
            (old.structure.names, old.noise, old.complete)
            == (new.names, new.noise, new.statistics.complete)
            and all(a.equals(b) for a, b in features)
            and old.preprocessing.terms == new.preprocessing.terms
            and np.array_equal(
                [x.extra.shape[1] for x in belief.blocks],
                [
                    3 if x.gaussian else 3 * x.n_parameters
                    for x in observations_of(new.preprocessing, new.statistics.columns.unit)
                ],
            )
            and self.given in (None, old.structure)
            and belief.sparse == options.sparse
        ):
            raise ValueError(
                "init must be a variational fit of the same blocks, features, ranks and options; "
                "leave it out."
            )
        return belief


def warn_of(fit: Fit, *, components: bool = True) -> None:
    if message := not_converged(fit):
        warn(message, ConvergenceWarning)
    for message in fit._record.limits:
        warn(message, RankWarning)
    if components:
        if message := at_floor(fit):
            warn(message, NoiseFloorWarning)
        doubts.warn_of_components(fit._state)
