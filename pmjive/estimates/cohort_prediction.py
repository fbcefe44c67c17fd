"""Scores and cells in a study with people or sites, where a row is not predicted by itself."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates.state import State
from pmjive.model import constants
from pmjive.model.level_priors import RepeatedScores
from pmjive.posterior import sites
from pmjive.posterior.panel import Conditioned, Panel
from pmjive.posterior.panel_sweep import sweep
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.messages import ConvergenceWarning, warn
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array, Moments


@dataclass(frozen=True, eq=False)
class CohortPrediction:
    panel: Panel
    posterior: ParameterPosterior  # of the factors, with the effects of every site of the panel
    unseen: Array  # the sites at which the fit had no rows
    effects: sites.Effects | None = None  # of those

    @classmethod
    def of(cls, state: State, cohort: Cohort, panel: Panel | None = None) -> "CohortPrediction":
        """`panel` may be the cohort's own, with pseudo-observations that are nearly settled."""
        panel = panel or Panel(state.preprocessing, state.observations, cohort)
        fitted, known = state.need_fitted(), state.site_sizes
        extra = len(panel.visits.sites) - len(known)
        posterior = _with_sites(fitted, extra)
        unseen = np.flatnonzero((np.r_[known, [0] * extra] == 0) & (panel.people_by_site > 0))
        with blas_threads(cohort.shape[0] * cohort.shape[1]):
            effects, learnt = None, True
            if len(unseen):
                posterior, effects, learnt = _at_new_sites(panel, posterior, unseen)
            if not panel.settle(posterior) or not learnt:
                warn(
                    "Some subjects' scores did not settle, and are approximate. Look for extreme "
                    "values in their data.",
                    ConvergenceWarning,
                )
        return cls(panel, posterior, unseen, effects)

    def scores(self) -> Moments:
        """Of the components: their means and standard deviations."""
        inverse = np.linalg.inv(self.posterior.change)
        mean, variance = np.zeros((2, len(self.panel.elapsed), self.posterior.rank))
        for found in self.panel.conditioned(self.posterior):
            rows, pattern = found.people[:2]
            mean[rows], covariance = found.scores.mean @ inverse.T, _by_visit(found)
            if self.effects is not None:
                covariance = covariance + self._from_shift(found, of_scores=True)
            variance[rows] = ((inverse @ covariance) * inverse).sum(axis=-1)[pattern]
        return mean, np.sqrt(variance.clip(0))

    def linear_predictor(self, k: int) -> Moments:
        """Its mean and standard deviation in the solver's units, with a Gaussian block's noise."""
        panel, block, q = self.panel, self.posterior.blocks[k], self.posterior.n_terms
        mean, variance = np.zeros((2, *panel.values[k].shape))
        for found in panel.conditioned(self.posterior, apart=True):
            rows = found.people.rows.ravel()
            mean[rows], variance[rows] = panel.linear_predictor(k, block, found, block.inflation)
            if self.effects is not None:
                own, loadings = block.columns[q:] - q, block.mean[:, q:]
                extra = self._from_shift(found, of_scores=False).take(own, 2).take(own, 3)
                variance[rows] += np.einsum(
                    "nvab,ja,jb->nvj", extra, loadings, loadings, optimize=True
                ).reshape(len(rows), -1)
        if panel.observations[k].gaussian:
            noise = block.widening * block.noise_variance
            variance = (
                block.leverage * variance
                + noise * block.residuals.site_noise[panel.visits.site, None]
            )
        return mean + panel.table.offsets[:, k, None], np.sqrt(variance)

    def _from_shift(self, found: Conditioned, of_scores: bool) -> Array:
        """(pattern, visit, factor, factor): the covariance that an unseen site's shift g adds.

        The data tell ``f + g``. With C the scores' covariance and P their prior's precision, an
        error in g passes into that sum as ``C P``, and into the scores as the rest.
        """
        part = _by_visit(found) @ self.posterior.prior.precision
        part = np.eye(self.posterior.rank) - part if of_scores else part
        added: Array = (
            part @ self._shift_covariance[self.panel.visits.site[found.people.first]] @ part.mT
        )
        return added

    @cached_property
    def _shift_covariance(self) -> Array:
        assert self.effects is not None
        found = np.zeros((len(self.panel.visits.sites), *self.posterior.prior.precision.shape))
        found[self.unseen] = self.effects.shift_covariance
        return found


def _by_visit(found: Conditioned) -> Array:
    covariance: Array = np.einsum("pvavb->pvab", found.scores.covariance)
    return covariance


def _with_sites(posterior: ParameterPosterior, number: int) -> ParameterPosterior:
    """With regressors for further sites, whose effects are 0."""
    q = posterior.n_terms

    def wider(block: BlockPosterior) -> BlockPosterior:
        at, noise = [q] * number, np.r_[block.residuals.site_noise, np.ones(number)]
        return replace(
            block,
            columns=np.r_[: q + number, block.columns[q:] + number],
            mean=np.insert(block.mean, at, 0, axis=1),
            axes=np.insert(block.axes, at, 0, axis=0),
            residuals=replace(block.residuals, site_noise=noise),
        )

    return replace(posterior, blocks=tuple(map(wider, posterior.blocks)), n_terms=q + number)


def _at_new_sites(
    panel: Panel, posterior: ParameterPosterior, unseen: Array
) -> tuple[ParameterPosterior, sites.Effects, bool]:
    """Learn their effects and noise scales from the panel's rows, with all else as it is.

    Each step is Newton's for the posterior mean, with the approximate curvature of `sites`, and its
    length follows Aitken's rule (Irons and Tuck, 1969). Also says whether the steps died down.
    """
    prior = posterior.prior
    assert isinstance(prior, RepeatedScores)
    n_sites, widths = len(panel.visits.sites), [len(x.mean) for x in posterior.blocks]
    columns, free = posterior.n_terms - n_sites + unseen, np.isin(np.arange(n_sites), unseen)
    first, ends = posterior.n_terms - n_sites, np.cumsum(widths)[:-1]
    v = np.repeat([x.prior.variance[first] for x in posterior.blocks], widths)
    loadings, sizes = sites.loadings_of(posterior), panel.people_by_site[unseen]
    blocks = []
    for x in posterior.blocks:  # a site that the fit knew only by name has its prior's variance
        axes, noise = x.axes.copy(), x.residuals.site_noise.copy()
        axes[columns], noise[free] = 0, noise[~free].mean()
        blocks.append(replace(x, axes=axes, residuals=replace(x.residuals, site_noise=noise)))
    length, last = 1.0, np.zeros(0)
    for i in range(constants.SEARCH_ITERATIONS):
        posterior = posterior.with_blocks(blocks)
        found = sweep(panel, posterior, damping=constants.DAMPING, variances=i > 0)
        evidence = sites.evidence(posterior, found.blocks, columns, sizes)
        effects = sites.effects(evidence, loadings, prior.covariance, prior.site_shift, v)
        step = (
            effects.shift @ loadings.T
            + effects.own
            - np.hstack([x.mean[:, columns].T for x in blocks])
        )
        move = np.abs(step / np.sqrt(v)).max()
        if i > 1 and (change := step - last).any():
            length = np.clip(-length * np.vdot(last, change) / np.vdot(change, change), 0.1, 2)
        last = step
        for k, (x, part) in enumerate(zip(blocks, np.split(step, ends, axis=1), strict=True)):
            mean, residuals = x.mean.copy(), x.residuals
            mean[:, columns] += length * part.T
            if i and panel.observations[k].gaussian and panel.present[k].any():
                residuals = residuals.with_site_noise(found.variances[k][2:], free)
            blocks[k] = replace(x, mean=mean, residuals=residuals)
        if i > 1 and move < constants.TOLERANCE:
            break
    for k, variance in enumerate(np.split(effects.own_variance, ends, axis=1)):
        axes = np.hstack([blocks[k].axes, np.eye(len(blocks[k].axes))[:, columns]])
        blocks[k] = replace(blocks[k], axes=axes, spread=np.hstack([blocks[k].spread, variance.T]))
    return posterior.with_blocks(blocks), effects, bool(move < 0.1)
