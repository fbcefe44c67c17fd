"""The interface of a kernel: a batch of units, and their latent variables given their data.

Every cell enters through a Gaussian term ``tau_j (h eta - w eta**2 / 2)`` in its linear predictor
eta. An observed Gaussian cell has the weight ``w = 1`` and ``h = x``, a missing one has 0 for both,
and any other, a censored one too, has a pseudo-observation. A site's noise scale divides both.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.data.preprocessing.row_data import RowData
from pmjive.engine import pseudo
from pmjive.engine.censored import Beyond, CensoredCells, weighted_squares
from pmjive.engine.sums import BlockSums, MeanSums, ResidualSums, Sums
from pmjive.model import constants
from pmjive.model.observation import Observation
from pmjive.model.score_priors import ScoreSums
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array, Moments

# An iteration that has not settled after this many steps is oscillating, and is damped further.
_PATIENCE = 40
# One less a leverage is no surer than this.
_ROUNDING = 1e-12


class Latents(NamedTuple):
    """One draw of a batch's latent variables."""

    scores: Array  # (row, factor)
    personal: Sequence[Array | float]  # for each block, (row, feature): the residuals' lasting part


class Request(NamedTuple):
    """What one pass of a solver asks of each batch."""

    damping: float = constants.DAMPING  # the share of the way that pseudo-observations move
    n_nodes: int = constants.NODES
    variances: bool = False  # whether to sum for the residuals' variances
    families: bool = False  # and for the families' own parameters


def approximated(data: RowData, observations: Sequence[Observation]) -> list[int]:
    """The blocks that have pseudo-observations."""
    return [
        k
        for k, observation in enumerate(observations)
        if k in data.sides or not (observation.gaussian or np.isnan(data.values[k]).all())
    ]


class Units(ABC):
    """A batch of rows, or of people with their visits. Its arrays are by row in either case."""

    def __init__(self, data: RowData, rows: Array, observations: Sequence[Observation]) -> None:
        self.data = data
        self.rows = rows  # their positions among the rows that were split into batches
        self.observations = observations
        self.approximated = approximated(data, observations)
        self.censored = {k: CensoredCells.of(data, k) for k in data.sides}
        self._fixed_terms: dict[int, tuple[Array, float]] = {}

    @property
    def works_by_cell(self) -> bool:
        """Whether its time goes into work on cells, and not into products of large matrices."""
        return bool(self.approximated)

    @abstractmethod
    def condition(self, posterior: ParameterPosterior) -> "Conditional":
        """The best normal distribution of the units' factors, given that of the parameters."""

    @abstractmethod
    def terms(self, k: int) -> tuple[Array, Array]:
        """A block's w and h, (row, feature). Pseudo-observations are changed in place."""

    @abstractmethod
    def draw(self, posterior: ParameterPosterior, rng: np.random.Generator) -> Latents:
        """From their prior, under a point estimate."""

    @abstractmethod
    def given(self, posterior: ParameterPosterior, scores: Array) -> "Conditional":
        """With factors that are known to be these `scores`, for the sums of a regression."""

    @abstractmethod
    def personal_mean(self, k: int, block: BlockPosterior, signal: Array) -> Array | float:
        """(row, feature): of the personal residuals, given the rest of the linear predictor."""

    @abstractmethod
    def personal_deviations(
        self, k: int, block: BlockPosterior, rng: np.random.Generator
    ) -> Array | float:
        """A draw of the personal residuals less `personal_mean`, whatever the rest may be."""

    def terms_changed(self, k: int) -> None:  # noqa: B027
        """Forget whatever was computed from a block's `terms`."""

    def draws_at_once(self, posterior: ParameterPosterior, width: int) -> int:
        """How many of a mixture's draws `condition` takes, with room for `width` numbers a row."""
        return 1

    def linear_predictors(self, posterior: ParameterPosterior, latents: Latents) -> list[Array]:
        """Each block's, with its offsets, under a point estimate."""
        data = self.data
        predictors = []
        for k, block in enumerate(posterior.blocks):
            loadings = block.mean[:, posterior.n_terms :]
            signal = latents.scores[:, posterior.factors_of(k)] @ loadings.T
            baseline = block.fixed_part(data.design, data.site) + data.offsets[:, k, None]
            predictors.append(baseline + signal + latents.personal[k])
        return predictors

    def settle(self, posterior: ParameterPosterior, tol: float = 1e-5, limit: int = 300) -> bool:
        """Bring the pseudo-observations to their fixed point under a posterior that stays as it is.

        Steps are whole, as in Newton's method, for as long as each is well short of the last.
        Then they are damped, and more so as iterations pass, which ends any oscillation. Returns
        whether they came near enough.
        """
        if not self.approximated:
            return True
        last = np.array(np.inf)
        move = np.inf
        converging = True
        for iteration in range(limit):
            conditional = self.condition(posterior)
            means = conditional.latent_means()
            last_move = move
            move = np.abs(means - last).max(initial=0)
            if move < tol and iteration:
                break
            converging &= move <= constants.DAMPING * last_move
            damping = 1.0 if converging else constants.DAMPING / (1 + iteration // _PATIENCE)
            for k in self.approximated:
                update = conditional.propagate if k in self.censored else conditional.refresh
                update(k, damping)
            last = means
        return bool(move < constants.SETTLED)

    def settle_roughly(self, posterior: ParameterPosterior) -> bool:
        """As far as a start, or one random draw, needs."""
        return self.settle(posterior, constants.SETTLED, constants.SEARCH_ITERATIONS)

    def fixed_terms(self, k: int, own: Array) -> float:
        """The terms of a block's log density that change with its family's parameters alone."""
        if k not in self._fixed_terms or self._fixed_terms[k][0] is not own:
            terms = self.observations[k].fixed(self.data.values[k], own)
            self._fixed_terms[k] = own, float(terms.sum())
        return self._fixed_terms[k][1]


class Conditional(ABC):
    """A batch's latent variables, given its data and a `posterior` of the parameters.

    Rows of one `pattern` have the same covariance. Where the posterior is a mixture, the moments
    have a leading dimension of draws.
    """

    units: Units
    posterior: ParameterPosterior
    mean: Array  # (..., row, factor)
    covariance: Array  # (..., pattern, factor, factor)
    pattern: Array  # (row)

    @abstractmethod
    def linear_predictor(self, k: int, inflation: float = 1.0) -> Moments:
        """Each cell's mean, without offsets, and variance, with the scores' part inflated."""

    @abstractmethod
    def personal_residuals(self, k: int) -> Array | float:
        """(row, feature): the mean of the part of the residuals that lasts in a person."""

    @abstractmethod
    def log_integral(self) -> Array:
        """(..., row): the log of the latent variables' prior times the cells' terms, integrated.

        It needs a point estimate. A person's is divided equally among their rows.
        """

    @abstractmethod
    def score_deviations(self, rng: np.random.Generator) -> Array:
        """(..., row, factor): a draw of the factors less their `mean`."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Latents:
        """From this distribution, under a point estimate."""

    @abstractmethod
    def score_sums(self) -> ScoreSums: ...

    @abstractmethod
    def mean_sums(self, columns: Array, contrasts: Array) -> MeanSums:
        """For `columns` (row, column), and `contrasts` (row, predictor, contrast) unscaled."""

    @abstractmethod
    def block_sums(self, k: int) -> BlockSums:
        """With the cells' terms as they are now."""

    @abstractmethod
    def residual_sums(self, k: int) -> ResidualSums: ...

    def latent_means(self) -> Array:
        """(row, variable): what is watched to see whether pseudo-observations have settled."""
        return self.mean

    def without_each_cell(self, k: int, inflation: float = 1.0) -> Moments:
        """As `linear_predictor`, but each cell's is given all other cells.

        Let v be its variance if the coefficients were known, and ``H = tau w v`` its leverage.
        Taking its term out leaves the mean ``(m - tau h v) / (1 - H)`` and the variance
        ``v / (1 - H)``. What the coefficients add to that has passed through the personal residuals
        alone, and so is scaled by their leverage.
        """
        block = self.posterior.blocks[k]
        scale = (
            block.precision[..., None, :] / block.residuals.site_noise[self.units.data.site, None]
        )
        w, h = (scale * term for term in self.units.terms(k))
        mean, variance = self.linear_predictor(k)
        at_means = copy(self)
        known = replace(block.point(), precision=block.precision)
        at_means.posterior = self.posterior.with_blocks(
            [known if x is block else x for x in self.posterior.blocks]
        )
        latent = at_means.linear_predictor(k)[1]
        personal = at_means.linear_predictor(k, 0.0)[1] if block.residuals.personal.size else 0.0
        kept = np.maximum(1 - w * latent, _ROUNDING)
        of_coefficients = (variance - latent).clip(0) / np.maximum(1 - w * personal, _ROUNDING) ** 2
        inflated = personal + inflation * (latent - personal)
        return (mean - h * latent) / kept, inflated / kept + of_coefficients

    def refresh(
        self, k: int, damping: float | None, n_nodes: int = constants.NODES
    ) -> pseudo.Refreshed:
        """Move a block's pseudo-observations towards those that this distribution gives."""
        units = self.units
        refreshed = pseudo.refresh(
            units.observations[k],
            self.posterior.blocks[k],
            units.data.values[k],
            units.data.offsets[:, k, None],
            self.linear_predictor(k),
            units.terms(k),
            damping,
            n_nodes,
        )
        units.terms_changed(k)
        return refreshed

    def propagate(self, k: int, damping: float) -> Beyond:
        """As `refresh`, for a Gaussian block's censored cells."""
        units = self.units
        block = self.posterior.blocks[k]
        unit = units.observations[k].unit
        moments = self.linear_predictor(k)
        beyond = units.censored[k].refresh(block, unit, moments, units.terms(k), damping)
        units.terms_changed(k)
        return beyond

    def sums(self, request: Request) -> Sums:
        """Move the pseudo-observations, and sum what the units then say of the parameters."""
        units = self.units
        blocks = []
        residuals = {}
        family = {}
        for k, block in enumerate(self.posterior.blocks):
            observation = units.observations[k]
            remainder = 0.0
            squares = np.zeros(len(block.mean))
            if k in units.censored:
                squares, remainder, _ = self.propagate(k, request.damping)
            elif k in units.approximated:
                eta, sd, by_row = self.refresh(k, request.damping, request.n_nodes)
                remainder = by_row.sum() + units.fixed_terms(k, block.own)
                if request.families and observation.n_parameters:
                    family[k] = observation.gradient(units.data.values[k], eta, sd, block.own)
            sums = self.block_sums(k)
            sums = sums._replace(constant=sums.constant + remainder, squares=sums.squares + squares)
            blocks.append(sums)
            has_site_noise = observation.gaussian and len(block.residuals.site_noise) > 1
            if request.variances and (block.residuals.personal.size or has_site_noise):
                residuals[k] = self.residual_sums(k)
                residuals[k].gradient[:, -1:] += (block.precision * squares / 2)[:, None]
        return Sums(self.score_sums(), tuple(blocks), residuals, family)

    def log_density(self) -> Array:
        """(..., row): of each row's cells under a point estimate, on the preprocessed scale.

        It is exact for Gaussian blocks, nearly so with censored cells, and otherwise the ELBO.
        """
        units = self.units
        total = self.log_integral()
        for k, block in enumerate(self.posterior.blocks):
            observation = units.observations[k]
            if k in units.censored:
                total += self.propagate(k, 0.0).log_density
            elif k in units.approximated:
                total += self.refresh(k, 0.0).remainder
                total += observation.fixed(units.data.values[k], block.own)
                continue
            weights, linear = units.terms(k)
            observed = 1.0 * (weights > 0)
            if observed.any():
                site_noise = block.residuals.site_noise[units.data.site]
                log_variance = np.log(2 * np.pi * observation.unit**2 / block.precision)
                total -= (log_variance @ observed.T + np.log(site_noise) * observed.sum(axis=1)) / 2
                total -= block.precision @ weighted_squares(weights, linear).T / site_noise / 2
        return total
