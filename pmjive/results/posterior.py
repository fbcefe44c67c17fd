"""The result of sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmjive.backend.compat import inference_data
from pmjive.checks.replicate import Replicator
from pmjive.estimates import convergence, doubts
from pmjive.estimates.records import SamplingRecord
from pmjive.estimates.state import State
from pmjive.model import refusals
from pmjive.model.names import DRAW
from pmjive.results import describe, effects, export, outcomes
from pmjive.results.base import Result
from pmjive.results.intervals import Intervals, intervals
from pmjive.support import memory
from pmjive.support.display import Summary
from pmjive.support.messages import (
    ConvergenceWarning,
    DataWarning,
    check_choice,
    check_fraction,
    check_integer,
    count,
    generator,
    warn,
)
from pmjive.support.types import Seed

_R_HAT = 1.01
_ESS = 400
_PREDICTIVE_CELLS = 2**24


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Aligned posterior draws, from `Fit.sample`, `ProJIVE.sample` or `pmjive.load`.

    It never changes. Its arrays are those of a `Fit`, with `chain` and `draw` in front.
    """

    _record: SamplingRecord

    @property
    def r_hat(self) -> float:
        """The largest rank-normalised R-hat over what the data identify.

        That is the aligned loadings, the noise, the families' parameters, the groups' shares of
        variance and covariances between blocks. Of those, the 200 that drift most are judged.
        """
        return self._record.r_hat

    @property
    def ess(self) -> float:
        """The smallest bulk effective sample size, over the same quantities as `r_hat`."""
        return self._record.ess

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after tuning."""
        return self._record.divergences

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01 and the effective size at least 400, with no divergence."""
        return not _problems(self._record)

    @property
    def other_variables(self) -> xr.Dataset:
        """The priors' own variables, and those that you added to the model, aligned to match."""
        return self._record.others.copy(deep=True)

    def intervals(self, probability: float = 0.9) -> Intervals:
        """Equal-tailed credible intervals of the loadings, scores and variance explained."""
        state = self._state
        scores = None
        if state.subjects is not None:
            scores = np.concatenate(state.subjects.scores)
        probability = check_fraction("probability", probability)
        return intervals(state, state.parameters.flat(), scores, probability)

    def to_arviz(
        self,
        *,
        predictive_draws: int | None = None,
        pointwise: str = "subject",
        random_seed: Seed = None,
    ) -> Any:
        """The aligned draws as `InferenceData` on ArviZ 0.x, or as a `DataTree` on 1.x.

        It holds the posterior, the sampler's statistics, each parameter's log prior, one
        log-likelihood for each subject or person, the preprocessed data, and replicates of the data
        with its own missing pattern. That log-likelihood is of the subject's or person's cells,
        with the scores integrated out, and so needs Gaussian blocks. Observed variables of your own
        are there too, each with its log-likelihood given the drawn scores; name one to ArviZ as
        ``var_name``.

        Parameters
        ----------
        predictive_draws : int, optional
            How many draws of each chain get a replicate. Each takes as much memory as the data, so
            the default is 25, or fewer for large data; 0 leaves them out.
        pointwise : {"subject", "cell"}
            What cross-validation leaves out. ``az.loo_pit`` needs ``"cell"``, which gives every
            observed cell a log-likelihood and a replicate in every draw, given the other cells.
        random_seed : int or Generator, optional
            For the replicates.
        """
        state = self._state
        record = self._record
        groups = export.arviz_groups(state)
        groups["posterior"] = groups["posterior"].merge(
            self.other_variables, join="override", compat="override"
        )
        if record.sample_stats.data_vars:
            groups["sample_stats"] = record.sample_stats.copy(deep=True)
        if record.log_prior:
            groups["log_prior"] = record.log_prior.copy(deep=True)
        if self._by_person is not None:
            groups["log_likelihood"] = self._by_person.copy(deep=True)
        check_choice("pointwise", pointwise, ("subject", "cell"))
        if pointwise == "cell":
            self._need_densities("pointwise='cell'")
            refusals.CELL_DENSITY.check(state.preprocessing, "pointwise='cell'")
            if predictive_draws is not None:
                raise ValueError("pointwise='cell' replicates every draw; omit predictive_draws.")
            return inference_data(groups | export.by_cell(state, generator(random_seed)))
        if predictive_draws is not None:
            check_integer("predictive_draws", predictive_draws, 0)
        rng = generator(random_seed)
        has_replicates = "log_likelihood" in groups or state.has_densities
        if state.reweighted:
            warn(
                "A Potential of yours, or your own prior, changes the distribution of the scores, "
                "so the cells' log-likelihood and replicates are unknown here, and are left out. "
                "To compare models, work that log-likelihood out from the draws.",
                DataWarning,
            )
        elif predictive_draws or (predictive_draws is None and has_replicates):
            groups |= self._replicates(predictive_draws, rng)
        own = {"observed_data": record.observed, "log_likelihood": record.log_likelihood}
        for name, dataset in own.items():
            if dataset:
                stock = groups.get(name, xr.Dataset())
                groups[name] = stock.merge(
                    dataset.copy(deep=True), join="override", compat="override"
                )
        return inference_data(groups)

    @cached_property
    def _by_person(self) -> xr.Dataset | None:
        return export.log_likelihood_by_person(self._state)

    def _replicates(self, number: int | None, rng: np.random.Generator) -> dict[str, xr.Dataset]:
        """The group of replicates. By default there is none where the data are not at hand."""
        state = self._state
        if number is None and (state.cohort is None or state.cohort.lazy):
            return {}
        self._need_gaussian("predictive_draws")
        shape = state.need_cohort("predictive_draws").shape[0], len(state.preprocessing.block)
        n_chains, n_draws = state.parameters.noise.shape[:2]
        cells = n_chains * shape[0] * shape[1]
        affordable = min(max(_PREDICTIVE_CELLS // cells, 1), 25)
        wanted = min(number or affordable, n_draws)
        memory.require(2 * wanted * cells, "The replicates", "Lower predictive_draws.")
        chosen = np.arange(wanted) * n_draws // wanted
        replicator = Replicator.of(state, False)
        values = np.empty((n_chains, wanted, *shape))
        for chain, i in np.ndindex(n_chains, wanted):
            position = (chain * n_draws + chosen[i]) / (n_chains * n_draws)
            values[chain, i] = replicator.replicate(
                replicator.parameters_at(position, rng), rng
            ).values
        replicates = export.observations(state, values).assign_coords({DRAW: chosen})
        note = "For az.loo_pit, use to_arviz(pointwise='cell')."
        return {"posterior_predictive": replicates.assign_attrs(note=note)}

    def summary(self) -> Summary:
        """What is printed for this posterior, as text or, in a notebook, as HTML."""
        state = self._state
        record = self._record
        n_chains, n_draws = state.parameters.noise.shape[:2]
        facts = [
            describe.data(state),
            *describe.learnt(state),
            f"{count(n_chains, 'chain')} of {count(n_draws, 'draw')}; aligned R-hat at most "
            f"{record.r_hat:.3f}, effective size at least {record.ess:,.0f}"
            + f", {count(record.divergences, 'divergence')}"
            * (record.sampler != "Gibbs"),
            *_of_covariances(record),
            "variance explained: posterior mean [90% interval]",
        ]
        warnings = [message] if (message := not_converged(self)) else []
        warnings += doubts.of_components(state)
        title = f"ProJIVE posterior ({record.sampler})"
        return Summary(
            title,
            facts,
            describe.block_table(state),
            effects.notes(state) + outcomes.notes(state) + describe.gaps(state),
            warnings,
        )


def judged(
    state: State,
    sampler: str,
    sample_stats: xr.Dataset,
    others: xr.Dataset,
    log_prior: xr.Dataset | None,
    observed: xr.Dataset | None = None,
    log_likelihood: xr.Dataset | None = None,
) -> Posterior:
    """The posterior, with a warning if the aligned draws have not converged."""
    record = SamplingRecord(
        sampler=sampler,
        divergences=int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0,
        sample_stats=sample_stats,
        others=others,
        observed=observed,
        log_likelihood=log_likelihood,
        log_prior=log_prior,
        **convergence.assess(state)._asdict(),
    )
    posterior = Posterior(state, record)
    doubts.warn_of_components(state)
    message = not_converged(posterior)
    if message:
        warn(message, ConvergenceWarning)
    return posterior


def not_converged(posterior: Posterior) -> str | None:
    record = posterior._record
    problems = _problems(record)
    if not problems:
        return None
    settled = record.covariance_r_hat <= _R_HAT and record.covariance_ess >= _ESS
    if settled and not record.divergences:
        problems.append("The covariances between blocks that were checked have converged.")
    return f"The aligned draws cannot be trusted yet. {' '.join(problems)}"


def _problems(record: SamplingRecord) -> list[str]:
    problems = []
    if not record.r_hat <= _R_HAT:
        problems.append(
            f"R-hat reaches {record.r_hat:.3f}{_for(record.r_hat_of)}, above {_R_HAT}: raise draws "
            "and tune, and see whether fit().identifiability finds surplus or dependent components."
        )
    if not record.ess >= _ESS:
        problems.append(
            f"The effective size falls to {record.ess:.0f}{_for(record.ess_of)}, below {_ESS}: "
            f"raise draws{' or thin' * record.sampler.startswith('Gibbs')}."
        )
    if record.divergences:
        fix = "use ProJIVE.sample" if record.sampler.startswith("Gibbs") else "raise target_accept"
        problems.append(f"{count(record.divergences, 'transition')} diverged: {fix}.")
    return problems


def _of_covariances(record: SamplingRecord) -> list[str]:
    if np.isnan(record.covariance_ess):
        return []
    return [
        f"covariances between blocks: R-hat at most {record.covariance_r_hat:.3f}, effective size "
        f"at least {record.covariance_ess:,.0f}"
    ]


def _for(quantity: str) -> str:
    """Files before format 4 do not name it."""
    return f" for {quantity}" if quantity else ""
