"""The result of a variational fit."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.data.prepare import Prepared
from pmjive.estimates import doubts, variational
from pmjive.estimates.labels import loadings_by_block
from pmjive.estimates.records import FitRecord
from pmjive.model import refusals
from pmjive.model.loading_priors import LoadingPrior
from pmjive.model.priors import Priors
from pmjive.results import describe, effects, outcomes
from pmjive.results.fit import Fit, at_floor, finished, not_converged
from pmjive.solvers.variational.solve import VariationalSolution
from pmjive.support.display import Summary
from pmjive.support.messages import NoMeaning, count
from pmjive.support.types import Array, BlockName


@dataclass(frozen=True, eq=False, repr=False)
class VariationalFit(Fit):
    """A `Fit` by variational inference, whose arrays are posterior means.

    Its predictions and scores allow for the uncertainty of the loadings.
    """

    @property
    def elbo(self) -> float:
        """The bound on the log evidence of the blocks' cells, on the preprocessed scale."""
        return float(self._record.traces[0][-1])

    @property
    def priors(self) -> Priors:
        """The priors that were learnt or given, which `sample`, `build` and `to_pymc` take."""
        if self._given is not None:
            return self._given
        if self.log_prior is not None:
            raise NoMeaning(
                "This fit was given its priors, and a file holds no code. Use your own."
            )
        return variational.priors(self._state)

    @property
    def loadings_sd(self) -> dict[BlockName, xr.DataArray]:
        """The posterior standard deviations of `loadings`, given each group's axes."""
        return self._like_loadings(variational.loadings_sd(self._state), "loadings_sd")

    @property
    def false_sign_rate(self) -> dict[BlockName, xr.DataArray]:
        """For each loading, the probability that it is really zero or of the other sign."""
        return self._like_loadings(variational.false_sign_rate(self._state), "false_sign_rate")

    @property
    def sharing(self) -> pd.DataFrame:
        """The test of sharing; empty where the ranks were given.

        A row has two blocks, their subjects in common, and for a pair of directions in them the
        `correlation`, its `p` and `q`, whether it was `kept` as a shared component, and as which
        `component`. The `level` is "between" people or, with `person`, "within" them; subjects are
        then people. At each level, a pair's last row is the first direction that did not pass. A
        p-value comes from random signs, and so is at least about 0.001. The test decides what is
        named as shared; `cross_validate` says what holds in new subjects.
        """
        return describe.sharing(self._state)

    @property
    def log_likelihood(self) -> float:
        """Of the posterior means, with the scores integrated out; needs Gaussian blocks."""
        refusals.LOG_LIKELIHOOD.check(self._state.preprocessing, "log_likelihood")
        if np.isnan(self._record.log_likelihood):  # files before format 4 have none with sites
            return float(self.subject_log_likelihood().sum())
        return self._record.log_likelihood

    @property
    def n_parameters(self) -> int:
        """Has no meaning under learnt priors, and raises an error."""
        self._uncounted()

    @property
    def aic(self) -> float:
        """Has no meaning under learnt priors, and raises an error."""
        self._uncounted()

    @property
    def bic(self) -> float:
        """Has no meaning under learnt priors, and raises an error."""
        self._uncounted()

    def summary(self) -> Summary:
        """What is printed for this fit, as text or, in a notebook, as HTML."""
        state = self._state
        record = self._record
        facts = [*describe.finding(state), *effects.notes(state), *outcomes.notes(state)]
        solver = (
            f"ELBO {self.elbo:,.1f}; {'converged' if self.converged else 'NOT converged'} in "
            f"{count(self.n_iter, 'iteration')}"
            + (f"; {record.rotation} rotation" if record.rotation else "")
        )
        warnings = [text for text in (not_converged(self), at_floor(self)) if text]
        warnings += [*record.limits, *doubts.of_components(state)]
        given = "" if record.log_prior is None else ", under given priors"
        title = f"ProJIVE fit (variational{', sparse loadings' * state.posterior.sparse}{given})"
        notes = [describe.data(state), describe.ranks(state), *describe.by_degree(state)]
        notes += [*describe.gaps(state), solver]
        return Summary(title, facts, describe.block_table(state), notes, warnings)

    def _like_loadings(self, values: Array, name: str) -> dict[BlockName, xr.DataArray]:
        arrays = loadings_by_block(values, self._state.structure, self._state.preprocessing)
        for array in arrays.values():
            array.name = name
        return arrays

    def _uncounted(self) -> NoReturn:
        raise NoMeaning(
            "A count of parameters, AIC and BIC have no meaning for a variational fit, whose "
            "priors are learnt. Compare elbo, or use pj.cross_validate."
        )


def make_variational(
    prepared: Prepared, solution: VariationalSolution, given: Priors | None = None
) -> VariationalFit:
    """`given` are the user's priors, if the fit was held to any."""
    log_prior = None
    if given is not None:
        blocks = solution.posterior.blocks
        log_prior = sum(block.prior.bound(block.centred()).log_density for block in blocks)
        plain = [replace(block, prior=LoadingPrior(block.prior.variance)) for block in blocks]
        solution = replace(solution, posterior=solution.posterior.with_blocks(plain))
    state = finished(variational.state_of(prepared, solution), prepared, solution.data)
    steps = prepared.preprocessing
    gaussian = ~np.isin(steps.block, list(steps.codings))
    record = FitRecord(
        "variational",
        float(state.need_subjects("fit").log_likelihood.sum()),
        solution.converged,
        ("variational",),
        (solution.trace,),
        0,
        gaussian & (state.parameters.noise < 1e-5 * state.unit**2),
        log_prior=log_prior,
        limits=tuple(solution.notes),
    )
    return VariationalFit(state, record, given)
