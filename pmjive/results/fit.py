"""The result of a maximum-likelihood or penalised fit."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pmjive.backend.compat import inference_data
from pmjive.checks import identifiability, predictive
from pmjive.checks.resampling import Resampler
from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group, block_position
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.row_data import RowReader
from pmjive.data.subjects import clusters as clustering
from pmjive.engine.data import Data
from pmjive.estimates import doubts, prediction
from pmjive.estimates.effects import with_effects
from pmjive.estimates.labels import labelled
from pmjive.estimates.outcome import with_outcome
from pmjive.estimates.records import FitRecord
from pmjive.estimates.state import State, Subjects
from pmjive.model.priors import Priors, checked
from pmjive.results import describe, effects, export, outcomes, sampling
from pmjive.results.base import Result
from pmjive.results.intervals import Intervals, intervals
from pmjive.results.posterior import Posterior
from pmjive.support.display import Summary
from pmjive.support.messages import (
    check_choice,
    check_fraction,
    check_integer,
    count,
    generator,
    listing,
    quote,
)
from pmjive.support.parallel import each
from pmjive.support.types import Array, BlockName, Seed

_ROTATIONS: dict[str, Any] = {
    "principal": lambda x: np.eye(x.shape[1]),
    "varimax": orientation.varimax,
    "ica": orientation.ica,
}
_SOLVERS = {"map": "find_MAP", "em": "EM"}
_VARIATIONAL = ("elbo", "priors", "loadings_sd", "false_sign_rate", "sharing")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A fitted ProJIVE model, from `ProJIVE.fit` or `pmjive.load`. It never changes."""

    _record: FitRecord
    _given: Priors | None = None  # the user's priors, if it was given any

    @property
    def log_likelihood(self) -> float:
        """Of the returned parameters, for the observed cells on the preprocessed scale."""
        return self._record.log_likelihood

    @property
    def log_prior(self) -> float | None:
        """The log prior density of a fit that was given priors; otherwise None."""
        return self._record.log_prior

    @property
    def n_parameters(self) -> int:
        """Loadings, less each group's rotation, noise variances, and any effects on the scores.

        Means are not counted.
        """
        state = self._state
        n_effects = 0 if state.effects is None else state.effects.estimate.size
        n_features = state.preprocessing.n_features
        return state.structure.n_parameters(n_features, state.isotropic) + n_effects

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with n the number of subjects; lower is better."""
        return float(np.log(self.n_subjects)) * self.n_parameters - 2 * self.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the winning start met the tolerance."""
        return self._record.converged

    @property
    def n_iter(self) -> int:
        """The iterations of the winning start."""
        return len(self._record.traces[self._record.winner]) - 1

    @property
    def trace(self) -> xr.DataArray:
        """The winning start's log-likelihood by iteration, plus the log prior if penalised."""
        values = self._record.traces[self._record.winner]
        return labelled(values, "trace", iteration=np.arange(len(values)))

    @property
    def starts(self) -> xr.Dataset:
        """Each start's `init`, final `log_likelihood`, `n_iter` and `trace`, and which is `best`.

        Only the leading starts are run to the end; the others show where screening left them.
        """
        record = self._record
        lengths = np.array([len(trace) for trace in record.traces])
        traces = np.full((len(lengths), lengths.max()), np.nan)
        for row, trace in zip(traces, record.traces, strict=True):
            row[: len(trace)] = trace
        number = np.arange(len(lengths))
        return xr.Dataset(
            {
                "init": ("start", np.array(record.kinds, dtype=object)),
                "log_likelihood": ("start", traces[number, lengths - 1]),
                "n_iter": ("start", lengths - 1),
                "best": ("start", number == record.winner),
                "trace": (("start", "iteration"), traces),
            },
            {"start": number, "iteration": np.arange(lengths.max())},
        )

    @property
    def noise_at_floor(self) -> dict[BlockName, list[Any]]:
        """The features whose noise variance fell to its floor, for the blocks that have any."""
        steps = self._state.preprocessing
        by_block = {
            name: labels[self._record.at_floor[part]].tolist()
            for name, labels, part in zip(steps.names, steps.features, steps.slices, strict=True)
        }
        return {name: labels for name, labels in by_block.items() if labels}

    @property
    def identifiability(self) -> identifiability.Identifiability:
        """Whether the data determine the split between groups, and which components collapsed."""
        return identifiability.assess(self._state)

    def decompose(self, block: BlockName) -> xr.Dataset:
        """Split a block into its parts, on the preprocessed scale.

        Returns
        -------
        Dataset
            (subject, feature): ``data = joint + partial + individual + residual``, where `data`
            has its fitted mean removed, with any trend, site effects and direct effects.
            `data` and `residual` are NaN where a cell is missing or censored.
        """
        state = self._state
        k = block_position(block, self.blocks, "block")
        if k in state.preprocessing.codings:
            raise ValueError(
                f"Block {quote(block)} is not Gaussian, so its data are no sum of parts. Use "
                "reconstruct, or scores @ loadings for the parts of its linear predictor."
            )
        part = state.preprocessing.slices[k]
        subjects = state.need_subjects("decompose")
        data = state.values("decompose")[:, part] - state.parameters.mean[part]
        if not state.preprocessing.is_removed:
            cohort = state.need_cohort("decompose")
            rows = RowReader.of(state.preprocessing, state.unit, cohort).read(cohort.whole())
            fixed = state.posterior.blocks[k].fixed_part(rows.design, rows.site)
            data += state.parameters.mean[part] - fixed * state.unit[part]
            data[np.nonzero(rows.sides.get(k, [0]))] = np.nan
        scores = np.asarray(subjects.scores)
        loadings = state.parameters.loadings[part]
        parts = {kind: np.zeros(data.shape) for kind in ("joint", "partial", "individual")}
        for group in state.structure.groups_of(k):
            parts[group.kind] += scores[:, group.columns] @ loadings[:, group.columns].T
        arrays = {"data": data, **parts, "residual": data - sum(parts.values())}
        axes = {"subject": subjects.labels, "feature": state.preprocessing.features[k]}
        return xr.Dataset({name: labelled(x, None, **axes) for name, x in arrays.items()})

    def rotate(self, method: str) -> "Fit":
        """Rotate each group's components to be easier to read.

        The scores and their standard deviations follow; the likelihood and predictions stay.

        Parameters
        ----------
        method : {"varimax", "ica", "principal"}
            Applied to the group's loadings, stacked over its blocks. All are orthogonal. Maximum
            likelihood comes in principal axes, and a variational fit in varimax.
        """
        check_choice("method", method, _ROTATIONS)
        if self.log_prior is not None:
            raise ValueError(
                "A penalised fit is oriented by its prior, and rotating it would undo that. Rotate "
                "a maximum-likelihood fit."
            )
        state = self._state
        if state.posterior.sparse:
            raise ValueError("A sparse fit is oriented by its zeros already; rotate a dense one.")

        def rotation(group: Group) -> Array:
            rows = np.isin(state.preprocessing.block, group.blocks)
            loadings = state.parameters.loadings[rows, group.columns]
            matrix = orientation.canonical(loadings, orientation.Symmetry())
            matrix = matrix @ _ROTATIONS[method](loadings @ matrix)
            return matrix @ orientation.canonical(
                loadings @ matrix, orientation.Symmetry(rotate=False)
            )

        state = state.rotated(orientation.by_group(state.structure, rotation))
        if state.subjects is not None:
            state = scored(state, state.subjects.availability, "rotate")
        return type(self)(state, replace(self._record, rotation=method))

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 200,
        chains: int | None = None,
        thin: int = 1,
        priors: Priors | None = None,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool | None = None,
    ) -> Posterior:
        """Sample the exact posterior at this fit's ranks, by Gibbs sampling.

        The chains start around the fit, and their components are aligned with its own. Ctrl-C
        returns the draws so far.

        Parameters
        ----------
        draws, tune : int
            As in PyMC.
        chains : int, optional
            By default 4; or 2, if the draws of 4 would take more than 8 GB.
        thin : int, default 1
            Sweeps for each draw that is kept. It gives longer chains in the same memory.
        priors : Priors, optional
            By default those that the fit learnt or was given; after maximum likelihood, those of
            `ProJIVE.sample`. A prior of yours that `GibbsStep` does not know is left to NUTS.
        cores : int, optional
            Worker processes; by default up to one for each chain. The draws do not depend on it.
        random_seed : int or Generator, optional
        progressbar : bool, optional
            As for `ProJIVE.fit`.

        Warns
        -----
        ConvergenceWarning
            If `Posterior.r_hat` is above 1.01 or `Posterior.ess` below 400; it names the quantity.
            The posterior is still returned, with ``converged=False``.

        Raises
        ------
        MemoryError
            Before any sampling, if the draws would not fit.
        """
        if chains is None:
            chains = sampling.default_chains(self._state, draws)
        options = sampling.settings(draws, tune, chains, thin, cores)
        rng = generator(random_seed, default=None)
        priors = checked(priors) or self._given
        return sampling.of_fit(self._state, self._record, priors, options, rng, progressbar)

    def bootstrap(
        self,
        probability: float = 0.9,
        *,
        replicates: int = 200,
        clusters: Any = None,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool | None = None,
    ) -> Intervals:
        """Percentile intervals of the loadings and variance explained, by resampling subjects.

        Each resample is preprocessed and refitted from this fit, then rotated to match it group by
        group. Learnt ranks stay as they are, but not how much the blocks share. `clusters` are
        resampled whole, as people are, and are given as for `cross_validate`. The other arguments
        are as for `predictive_check`.
        """
        probability = check_fraction("probability", probability)
        if self.log_prior is not None:
            raise ValueError("For intervals under priors, use sample(priors=...).intervals().")
        seeds = generator(random_seed).spawn(check_integer("replicates", replicates, 20))
        state = self._state
        codes = clustering.of(clusters, state.need_cohort("bootstrap"))
        variances = state.unit**2
        if not state.posterior.variational:
            variances = np.nanvar(state.values("bootstrap"), axis=0)
        resample = Resampler(replace(state, subjects=None), codes, variances)
        results = list(each(resample, seeds, n_jobs, progressbar, "Resampling"))
        predictive.warn_of_refits([converged for _, converged in results])
        draws = Parameters.stack([parameters for parameters, _ in results])
        return intervals(self._state, draws, None, probability)

    def to_arviz(self) -> Any:
        """The fit as one chain of one draw: `InferenceData` on ArviZ 0.x, `DataTree` on 1.x.

        Variables have the names that they have in `ProJIVE.to_pymc`.
        """
        return inference_data(export.arviz_groups(self._state))

    def summary(self) -> Summary:
        """What is printed for this fit, as text or, in a notebook, as HTML."""
        record = self._record
        state = self._state
        kind = "maximum likelihood" if record.log_prior is None else "penalised"
        facts = [describe.shared(state), describe.data(state), *describe.learnt(state)]
        solver = [
            f"log-likelihood {self.log_likelihood:,.2f}, AIC {self.aic:,.1f}, BIC {self.bic:,.1f}, "
            f"{count(self.n_parameters, 'parameter')}",
            f"{'converged' if self.converged else 'NOT converged'} in {_steps(self)}"
            + (f", best of {len(record.kinds)} starts" if len(record.kinds) > 1 else "")
            + (f"; {record.rotation} rotation" if record.rotation else ""),
        ]
        warnings = [text for text in (not_converged(self), at_floor(self)) if text]
        warnings += doubts.of_components(state)
        if record.log_prior is None:  # a prior may switch components off on purpose
            warnings += self.identifiability.warnings
        title = f"ProJIVE fit ({kind}, {_SOLVERS[record.method]})"
        notes = effects.notes(state) + outcomes.notes(state) + describe.gaps(state)
        if state.pooled and record.log_prior is None:
            state = replace(state, pooled=())
            notes.append("Maximum likelihood has no prior to pool the noise by, so it is diagonal.")
        return Summary(title, facts, describe.block_table(state), notes + solver, warnings)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _VARIATIONAL and not hasattr(type(self), name):
                raise AttributeError(
                    f"{name} belongs to a variational fit, and this is a point estimate. Use "
                    "fit('variational'), or bootstrap() for intervals."
                )
            return object.__getattribute__(self, name)


def finished(state: State, prepared: Prepared, data: Data | None = None) -> State:
    """Any solver's state, with its subjects' scores, its effects and its outcome's regression."""
    state = scored(state, prepared.availability, "fit", data)
    return with_outcome(with_effects(state, prepared, data))


def not_converged(fit: Fit) -> str | None:
    if fit.converged:
        return None
    if fit._record.method == "variational":
        return (
            f"The fit stopped after {count(fit.n_iter, 'iteration')} without converging, so "
            "neither its ranks nor its estimates can be trusted. Raise max_iter."
            + doubts.worst_cell(fit._state)
        )
    return (
        f"The fit stopped after {count(fit.n_iter, 'iteration')} without converging, so it may be "
        "short of the maximum. Raise max_iter, continue it with init=fit, or lower the ranks."
    )


def at_floor(fit: Fit) -> str | None:
    if not fit.noise_at_floor:
        return None
    where = "; ".join(
        f"{listing(labels)} in block {quote(name)}" for name, labels in fit.noise_at_floor.items()
    )
    return (
        f"The noise variance fell to its floor for {where}. The components reproduce these "
        "features exactly: drop redundant features, lower the ranks, or pass priors=Priors()."
    )


def _steps(fit: Fit) -> str:
    """The winning start's iterations, and which solver made them."""
    by_em = fit._record.em_iterations
    if fit._record.method != "map" or not by_em:
        return count(fit.n_iter, "iteration")
    return f"{count(by_em, 'iteration')} of the EM, then {fit.n_iter - by_em:,} of find_MAP"


def scored(state: State, availability: Array, what: str, data: Data | None = None) -> State:
    """With its subjects' scores. `data` is as for `prediction.scores`."""
    cohort = state.need_cohort(what)
    exact = state.preprocessing.integrable  # otherwise a row has no density of its own
    mean, sd, density = prediction.scores(state, cohort, density=exact, data=data)
    subjects = Subjects(cohort.subjects, availability, mean, sd, density, cohort.labelled)
    return replace(state, subjects=subjects)
