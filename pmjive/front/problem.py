"""What a `ProJIVE` holds: prepared data, and a structure that is given or learnt on demand."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.estimates import default_priors, doubts
from pmjive.front import stated
from pmjive.model.priors import FLAT, LearntPriors, Priors
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.results.base import Result
from pmjive.results.fit import Fit, at_floor, not_converged
from pmjive.results.variational import VariationalFit, make_variational
from pmjive.solvers.map.target import Target
from pmjive.solvers.nuts import sampling as nuts
from pmjive.solvers.run import Report, silent
from pmjive.solvers.variational.entry import solve
from pmjive.solvers.variational.solve import VariationalOptions
from pmjive.support.messages import (
    ConvergenceWarning,
    NoiseFloorWarning,
    RankWarning,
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
        self,
        options: VariationalOptions,
        init: VariationalFit | None = None,
        report: Report = silent,
    ) -> VariationalFit:
        structure = self.given
        start = None
        if init is not None:
            structure = init._state.structure
            start = self._start_of(init, options)
        solution = solve(
            self.prepared, structure, start, replace(options, max_rank=self.max_rank), report
        )
        if init is not None and self.given is None:
            solution = replace(solution, sharing=init._state.sharing)
        fit = make_variational(self.prepared, solution)
        if init is None and options == VariationalOptions():
            self._pilot = fit
        return fit

    def under_priors(
        self, given: Any, options: VariationalOptions, init: VariationalFit | None, report: Report
    ) -> VariationalFit:
        """The variational fit of the model that `sample` would have under these priors.

        It starts from `init`, or else from the default fit.
        """
        if options.sparse:
            raise ValueError(
                "sparse=True learns a prior of its own on the loadings; leave priors out, or use "
                "Priors(loadings='horseshoe') without it."
            )
        stated.check(given)
        if init is not None:
            self._check_can_continue(init, options)
        earlier = (init or self.pilot())._state
        priors = self.priors(given)
        target = Target(self.prepared, earlier.structure, priors, observe=False)
        nuts.check_proper(target)
        start = stated.start(earlier, target.declared, priors)
        solution = solve(
            self.prepared, earlier.structure, start, replace(options, hold_priors=True), report
        )
        if self.given is None:
            solution = replace(solution, sharing=earlier.sharing, max_rank=self.max_rank)
        return make_variational(self.prepared, solution, priors)

    def pilot(self, progressbar: bool | None = None) -> VariationalFit:
        """The default variational fit, from which other solvers take what the user left open."""
        if self._pilot is None:
            with progress("Learning the structure", progressbar, figure="ELBO") as report:
                fit = self.variational(VariationalOptions(), None, report)
            warn_of(fit, components=False)
            return fit
        return self._pilot

    def structure(self, progressbar: bool | None = None) -> Structure:
        return self.given or self.pilot(progressbar)._state.structure

    def priors(self, given: Priors | None) -> Priors:
        return default_priors.completed(self.prepared, given, lambda: self.pilot().priors)

    def priors_of_blocks(self, given: Priors | None) -> Priors:
        """For the loadings and the noise alone, as if the model had no sites and no outcome."""
        if isinstance(given, LearntPriors):
            return replace(given, study=(), outcome=None)
        return default_priors.with_learnt_noise(self.prepared, given, lambda: self.pilot().priors)

    def flat_priors(self) -> Priors:
        """Those of maximum likelihood. Sites' noise scales and an outcome's priors are learnt."""
        if not self.prepared.extensions:
            return FLAT
        scores = ScorePrior.standard(self.structure().rank)
        if set(self.prepared.extensions) <= {"predictors", "limits"}:
            return LearntPriors(loadings="flat", noise="flat", scores=scores)
        learnt = self.pilot().priors
        assert isinstance(learnt, LearntPriors)
        return replace(learnt, loadings="flat", noise="flat", scores=scores, direct=())

    def marked(self, result: R) -> R:
        """The result, knowing whether its ranks were learnt."""
        if self.given is not None:
            return result
        state = replace(result._state, sharing=self.pilot()._state.sharing, max_rank=self.max_rank)
        return replace(result, _state=state)

    def is_own(self, fit: Fit) -> bool:
        """Whether it is a variational fit of this model."""
        return isinstance(fit, VariationalFit) and self.has_fitted(fit)

    def has_fitted(self, fit: Fit) -> bool:
        """Whether it is a fit of this model's rows, structure and outcome."""
        state = fit._state
        prepared = self.prepared
        return (
            self._has_same_terms(fit)
            and state.structure == self.structure()
            and state.preprocessing.outcome == prepared.preprocessing.outcome
            and state.subjects is not None
            and state.subjects.labels.equals(prepared.cohort.subjects)
        )

    def _start_of(self, init: VariationalFit, options: VariationalOptions) -> ParameterPosterior:
        self._check_can_continue(init, options)
        if init.log_prior is not None:
            raise ValueError(
                "init was fitted under priors of yours; give priors too, or leave it out."
            )
        return init._state.posterior

    def _check_can_continue(self, init: VariationalFit, options: VariationalOptions) -> None:
        old = init._state
        same_options = (
            self.given in (None, old.structure) and old.posterior.sparse == options.sparse
        )
        if not (same_options and self._has_same_terms(init)):
            raise ValueError(
                "init must be a variational fit of the same blocks, features, ranks and options; "
                "leave it out."
            )

    def _has_same_terms(self, fit: Fit) -> bool:
        """Whether it has this model's blocks, features, families, noise and design."""

        def outline(steps: Preprocessing) -> tuple[Any, ...]:
            families = {k: (x.family.name, x.levels) for k, x in steps.codings.items()}
            features = [labels.tolist() for labels in steps.features]
            design = steps.design.names(*Role), steps.design.levels
            return steps.names, features, families, design, bool(steps.censored)

        old = fit._state
        new = self.prepared
        same_data = old.noise == new.noise and old.complete == new.statistics.complete
        return same_data and outline(old.preprocessing) == outline(new.preprocessing)


def warn_of(fit: Fit, *, components: bool = True) -> None:
    message = not_converged(fit)
    if message:
        warn(message, ConvergenceWarning)
    for message in fit._record.limits:
        warn(message, RankWarning)
    if components:
        message = at_floor(fit)
        if message:
            warn(message, NoiseFloorWarning)
        doubts.warn_of_components(fit._state)
