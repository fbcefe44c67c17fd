"""What a `ProJIVE` holds: prepared data, and a structure that is given or learnt on demand."""

from dataclasses import dataclass, replace
from typing import TypeVar

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.estimates import doubts
from pmjive.model.priors import LearntPriors, Priors, Unstated
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.results.base import Result
from pmjive.results.fit import Fit, at_floor, not_converged
from pmjive.results.variational import VariationalFit, make_variational
from pmjive.solvers.run import Report, silent
from pmjive.solvers.variational.entry import solve
from pmjive.solvers.variational.solve import Options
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
    _pilot: VariationalFit | None = None

    @property
    def classic(self) -> bool:
        """Whether it is the paper's: given ranks, blocks alone, and Gaussian noise, not pooled."""
        plain = self.given is not None and not self.prepared.extensions
        return plain and not {"pooled", "family"} & set(self.prepared.noise)

    def variational(
        self, options: Options, init: VariationalFit | None = None, report: Report = silent
    ) -> VariationalFit:
        prepared, structure, start = self.prepared, self.given, None
        if init is not None:
            structure, start = init._state.structure, self._start_of(init, options)
        options = replace(options, max_rank=self.max_rank)
        found = solve(prepared, structure, start, options, report)
        if init is not None and self.given is None:
            found = replace(found, sharing=init._state.sharing)
        fit = make_variational(prepared, found)
        if init is None and replace(options, max_rank=None) == Options():
            self._pilot = fit
        return fit

    def pilot(self, progressbar: bool | None = None) -> VariationalFit:
        """The default variational fit, from which other solvers take what the user left open."""
        if self._pilot is None:
            with progress("Learning the structure", progressbar, figure="ELBO") as report:
                fit = self.variational(Options(), None, report)
            warn_of(fit, components=False)
            return fit
        return self._pilot

    def structure(self, progressbar: bool | None = None) -> Structure:
        return self.given or self.pilot(progressbar)._state.structure

    def priors(self, given: Priors | None) -> Priors:
        """Those that are `given`, and by default weak ones, with a learnt prior on pooled noise.

        A model with people, sites or an outcome has its learnt priors by default. It keeps those on
        the scores and on the further terms in any case, since `Priors` has no others.
        """
        if self.prepared.extensions and not isinstance(given, LearntPriors):
            learnt = self.pilot().priors
            if given is None:
                return learnt
            return replace(learnt, loadings=given.loadings, noise=given.noise)
        if given is not None and not isinstance(given.noise, Unstated):
            return given
        noise, names = self.prepared.noise, self.prepared.names
        pooled = [x for x, model in zip(names, noise, strict=True) if model in ("pooled", "family")]
        by_block = {name: self.pilot().priors.noise[name] for name in pooled}
        return replace(given or Priors(), noise=by_block or "weak")

    def marked(self, result: R) -> R:
        """The result, knowing whether its ranks were learnt."""
        if self.given is not None:
            return result
        return replace(result, _state=replace(result._state, sharing=self.pilot()._state.sharing))

    def need_marginal(self, what: str, fix: str) -> None:
        if given := " and ".join(f"{name}=" for name in self.prepared.extensions):
            raise ValueError(
                f"{what} is for independent rows of blocks alone, and this model has {given}. {fix}"
            )
        if others := [self.prepared.names[k] for k in self.prepared.preprocessing.codings]:
            raise ValueError(
                f"{what} needs Gaussian blocks, whose scores can be integrated out, and "
                f"{listing(others)} has another family. {fix}"
            )

    def is_own(self, fit: Fit) -> bool:
        """Whether it is a variational fit of this model's rows, structure and outcome."""
        state, prepared = fit._state, self.prepared
        return (
            isinstance(fit, VariationalFit)
            and self._has_same_terms(fit)
            and state.structure == self.structure()
            and state.preprocessing.outcome == prepared.preprocessing.outcome
            and state.subjects is not None
            and state.subjects.labels.equals(prepared.cohort.subjects)
        )

    def _start_of(self, init: VariationalFit, options: Options) -> ParameterPosterior:
        old = init._state
        same_options = self.given in (None, old.structure) and old.sparse == options.sparse
        if not (same_options and self._has_same_terms(init)):
            raise ValueError(
                "init must be a variational fit of the same blocks, features, ranks and options; "
                "leave it out."
            )
        return old.need_fitted()

    def _has_same_terms(self, fit: Fit) -> bool:
        """Whether it has this model's blocks, features, families, noise and design."""
        old, new = fit._state, self.prepared
        both = old.preprocessing, new.preprocessing
        families = [
            {k: (x.family.name, x.levels) for k, x in each.codings.items()} for each in both
        ]
        studies = [each.study and (each.study.levels, each.study.terms) for each in both]
        features = zip(old.preprocessing.features, new.preprocessing.features, strict=False)
        return (
            (old.structure.names, old.noise, old.complete)
            == (new.names, new.noise, new.statistics.complete)
            and all(a.equals(b) for a, b in features)
            and old.preprocessing.terms == new.preprocessing.terms
            and families[0] == families[1]
            and studies[0] == studies[1]
        )


def warn_of(fit: Fit, *, components: bool = True) -> None:
    if message := not_converged(fit):
        warn(message, ConvergenceWarning)
    for message in fit._record.limits:
        warn(message, RankWarning)
    if components:
        if message := at_floor(fit):
            warn(message, NoiseFloorWarning)
        doubts.warn_of_components(fit._state)
