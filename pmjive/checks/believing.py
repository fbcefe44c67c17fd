"""Replicates and resamples of a result that has a belief, whatever its blocks' families."""

from dataclasses import dataclass, replace

import numpy as np

from pmjive.checks import statistics
from pmjive.checks.residuals import quantile_residuals
from pmjive.checks.statistics import Discrepancies
from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group
from pmjive.data.prepare import prepare_like
from pmjive.data.subjects import clusters as clustering
from pmjive.estimates import believed
from pmjive.estimates.predicted import Predictor
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.model.observation import Observation, observations_of
from pmjive.solvers.run import silent
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.solve import Options, solve
from pmjive.solvers.variational.standins import Table
from pmjive.support.types import Array

_RESAMPLES = 100


@dataclass(frozen=True, eq=False)
class Replicator:
    state: State  # without its subjects
    belief: Belief
    table: Table
    scores: Array  # (subject, component): their means
    roots: Array  # (pattern, component, component): of their covariances
    pattern: Array

    @classmethod
    def of(cls, state: State) -> "Replicator":
        cohort = state.need_cohort("predictive_check")
        predictor = Predictor.of(state, cohort)
        source, q = predictor.source(cohort.whole()), predictor.belief.n_terms
        means, roots, patterns = [], list[Array](), []
        for batch, found in source.conditioned(predictor.belief):
            means.append(found.regressors[:, q:])
            patterns.append(batch.pattern + sum(map(len, roots)))
            roots.append(np.linalg.cholesky(found.covariance[:, q:, q:]))
        bare = replace(state, subjects=None, cohort=None)
        return cls(
            bare, predictor.belief, source.table, *map(np.concatenate, (means, roots, patterns))
        )

    def __call__(self, rng: np.random.Generator) -> tuple[Discrepancies, Discrepancies, Array]:
        """The data's discrepancies, a replicate's, and that replicate's preprocessed values."""
        belief, shape = believed.drawn(self.belief, rng), self.scores.shape
        moves = np.einsum("iab,ib->ia", self.roots[self.pattern], rng.standard_normal(shape))
        scores, new_scores = self.scores + moves, rng.standard_normal(shape)
        left, new_left, values = [], [], []
        own, new_own = dict[statistics.Key, float](), dict[statistics.Key, float]()
        for k, (each, seen) in enumerate(
            zip(self.state.observations, self.table.values, strict=True)
        ):
            block, holes = belief.blocks[k], 0 * seen
            eta, new_eta = (self._eta(belief, k, x) for x in (scores, new_scores))
            # A replicate's residuals at its own scores are standard normal, in any family.
            new_left.append(holes + rng.standard_normal(seen.shape))
            if each.gaussian:
                sd = np.sqrt(believed.noise_variance(block))
                left.append((seen - eta) / sd)
                values.append((new_eta + sd * new_left[k]) * each.unit)
                continue
            left.append(quantile_residuals(each, seen, eta, block.extra, rng))
            values.append(holes + averaging.draw(each, new_eta, block.extra, rng))
            other = seen
            if each.levels:
                other = self._eta(belief, k, rng.standard_normal(shape))
                other = holes + averaging.draw(each, other, block.extra, rng)
            own |= _of_family(k, each, seen, eta, left[k], other, block.extra)
            new_own |= _of_family(k, each, values[k], new_eta, new_left[k], other, block.extra)
        state = self.state
        observed, made = (
            statistics.of_residuals(
                np.hstack(x), z, state.structure, state.preprocessing.slices, state.isotropic
            )
            for x, z in ((left, scores), (new_left, new_scores))
        )
        observed.values.update(own)
        made.values.update(new_own)
        return observed, made, np.hstack(values)

    def _eta(self, belief: Belief, k: int, scores: Array) -> Array:
        block = belief.blocks[k]
        regressors = np.hstack([self.table.design, scores])[:, block.columns]
        eta: Array = regressors @ block.mean.T + self.table.offsets[:, k, None]
        return eta


def _of_family(
    k: int, block: Observation, values: Array, eta: Array, left: Array, other: Array, extra: Array
) -> dict[statistics.Key, float]:
    """`other` is a further replicate of an ordinal block, to measure both against."""
    support, there = block.family.support, ~np.isnan(values)
    if support == "count":
        zeros, spread = np.mean(values[there] == 0), np.sqrt(np.mean(left[there] ** 2))
        return {("zeros", (k,)): float(zeros), ("overdispersion", (k,)): float(spread)}
    if support == "binary":
        chance = np.exp(block.log_density(np.ones(values.shape), eta[None], extra)[0])[there]
        deciles = np.array_split((values[there] - chance)[np.argsort(chance)], 10)
        return {("calibration", (k,)): max(abs(float(x.mean())) for x in deciles if len(x))}
    if support == "ordinal":
        levels = np.arange(max(map(len, block.levels)))
        moved = np.abs(
            ((values[..., None] == levels) * 1 - (other[..., None] == levels)).sum(axis=0)
        )
        return {("level_frequencies", (k,)): float(moved.sum() / (2 * there.sum()))}
    return {}


@dataclass(frozen=True, eq=False)
class Resampler:
    """Repeats a variational analysis at its structure, preprocessing included, from its result."""

    state: State
    clusters: Array

    def __call__(self, rng: np.random.Generator) -> tuple[Parameters, bool]:
        state, belief = self.state, self.state.need_belief()
        for _ in range(_RESAMPLES):
            cohort = state.need_cohort("bootstrap").taken(clustering.resampled(self.clusters, rng))
            prepared = prepare_like(cohort, state.preprocessing, state.noise)
            if np.array_equal(prepared.preprocessing.kept, state.preprocessing.kept):
                break
        else:
            raise ValueError(
                "Nearly every resample of the subjects leaves some feature constant or empty. Drop "
                "the features that only a few subjects have, or use loadings_sd."
            )
        unit = prepared.statistics.columns.unit
        observations, options = (
            observations_of(prepared.preprocessing, unit),
            Options(belief.sparse),
        )
        found = solve(prepared, observations, state.structure, belief, options, silent)
        parameters = believed.parameters(found.belief, observations, prepared.statistics.counts)
        weighted = state.parameters.loadings / unit[:, None] ** 2

        def rotation(group: Group) -> Array:
            pair = parameters.loadings[:, group.columns], weighted[:, group.columns]
            return orientation.matching(*pair, orientation.Symmetry(rotate=not belief.sparse))

        return parameters.rotated(orientation.by_group(state.structure, rotation)), found.converged
