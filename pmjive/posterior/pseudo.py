"""Subjects one by one, whatever their blocks' families: the cells as Gaussian terms.

A cell that is not Gaussian has a pseudo-observation: the Gaussian term with the gradient and the
curvature that its log density has, on average, under the current distribution of its linear
predictor (Khan and Lin, 2017). At a fixed point the ELBO of the true likelihood is at a maximum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.reading.rows import distinct_rows
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.model import constants
from pmjive.model.observation import NARROWEST, Observation, tiles
from pmjive.posterior import cell_loop, conditioning
from pmjive.posterior.conditioning import PATTERNS, Batch, Cells, Conditional, condition
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.parallel import in_threads
from pmjive.support.types import Array

_BATCH_CELLS = 2**20


class Table(NamedTuple):
    """Subjects' data in the solver's units."""

    values: list[Array]  # for each block, (subject, feature), NaN where missing
    design: Array  # (subject, term)
    offsets: Array  # (subject, block)

    @classmethod
    def of(
        cls, steps: Preprocessing, observations: Sequence[Observation], chunk: Chunk, offsets: Array
    ) -> "Table":
        """The chunk's values may be overwritten. `offsets` are those of its whole cohort."""
        values = steps.forward(chunk.values, chunk.design)
        blocks = [values[:, part] for part in steps.slices]
        for each, block in zip(observations, blocks, strict=True):
            if each.gaussian:
                block /= each.unit
        rows = slice(chunk.start, chunk.start + len(values))
        return cls(blocks, chunk.design / steps.term_units, offsets[rows])

    @classmethod
    def of_study(
        cls, steps: Preprocessing, observations: Sequence[Observation], cohort: Cohort
    ) -> "Table":
        """With terms for the trend and the sites, and one value a person of what never changes."""
        study = steps.need_study()
        table = cls.of(steps, observations, cohort.whole(), cohort.offsets_of(slice(None)))
        values = study.once(np.hstack(table.values), cohort, steps.kept)
        design = np.hstack([table.design, study.design(cohort.need_visits())])
        return cls([values[:, part] for part in steps.slices], design, table.offsets)

    def with_ceilings(
        self, posterior: ParameterPosterior, observations: Sequence[Observation]
    ) -> ParameterPosterior:
        return with_ceilings(posterior, self.ceilings(observations))

    def ceilings(self, observations: Sequence[Observation]) -> dict[int, Array]:
        """By block of counts, each feature's highest log rate, with one count added.

        No count is predicted at a higher rate. An expected count rests on the upper tail of its
        linear predictor, of which the data say nothing beyond that; and where a feature is off in
        most subjects, the normal tail is far too long.
        """
        return {
            k: np.log(np.fmax.reduce((self.values[k] + 1) * np.exp(-self.offsets[:, k, None])))
            for k, each in enumerate(observations)
            if each.family.support == "count"
        }

    @property
    def has(self) -> Array:
        """(subject, block): whether there is any value."""
        return np.column_stack([~np.isnan(x).all(axis=1) for x in self.values])


def with_ceilings(posterior: ParameterPosterior, found: dict[int, Array]) -> ParameterPosterior:
    blocks = enumerate(posterior.blocks)
    return posterior.with_blocks(replace(x, ceiling=found.get(k)) for k, x in blocks)


class Refreshed(NamedTuple):
    eta: Array  # (row, feature): the linear predictor's mean, with its offset
    sd: Array
    #: (row): the cells' expected log density, less the expectation of their pseudo-observations
    #: and less the terms of `Observation.fixed`.
    remainder: Array


def pseudo_observations(
    each: Observation,
    block: BlockPosterior,
    values: Array,
    offsets: Array,
    mean: Array,
    variance: Array,
    terms: tuple[Array, Array],
    damping: float | None,
    n_nodes: int,
) -> Refreshed:
    """Move the `terms` w and h, in place, towards ``w = curvature, h = gradient + w E[eta]``.

    Before the first move the factors have their prior, under which a count's expected curvature
    can be astronomical; so that move is made for a narrow distribution. For the same reason a rate
    that has overshot all counts by far takes the term of a lower one. A `damping` of None
    sets terms anew for factors that are known already. `mean` and `variance` are overwritten.
    """
    first = damping is not None and not terms[0][0].any() and not terms[0].any()
    widest = 1 / constants.REACH if first else constants.REACH
    share = 1.0 if first or damping is None else damping
    if block.ceiling is not None and (mean.max(axis=0) > block.ceiling + constants.REACH).any():
        highest = np.fmax(np.log1p(values) - offsets, block.ceiling)
        np.minimum(mean, highest + constants.REACH, out=mean)
    if each.compiled and each.family._kernel:
        cells, settings = (values, mean, variance, *terms), (widest, share, n_nodes)
        return Refreshed(
            mean, variance, cell_loop.update(each, block.own, cells, offsets, settings)
        )
    natural, remainder = each.natural(block.own), np.empty(len(values))
    for rows in tiles(values):
        (w, h), m, v = (x[rows] for x in terms), mean[rows], variance[rows]
        eta, sd = m + offsets[rows], np.sqrt(v).clip(NARROWEST, widest)
        value, gradient, curvature = each.expected(values[rows], eta, sd, natural, n_nodes)
        curvature = np.maximum(curvature, np.abs(gradient) * (1 / constants.REACH))
        if share == 1:
            w[:], h[:] = curvature, gradient + curvature * m
        elif share:
            w += share * (curvature - w)
            h += share * (gradient + curvature * m - h)
        remainder[rows] = value.sum(axis=1) - np.vecdot(h, m) + np.vecdot(w, m * m + v) / 2
        m[:], v[:] = eta, sd
    return Refreshed(mean, variance, remainder)


class Subjects:
    """A table in batches, with its pseudo-observations."""

    def __init__(
        self, table: Table, observations: Sequence[Observation], classes: Sequence[Array] = ()
    ) -> None:
        self.table, self.observations, self.n_nodes = table, observations, constants.NODES
        present = [~np.isnan(x) for x in table.values]
        #: The blocks that need pseudo-observations.
        self.curved = [k for k, x in enumerate(observations) if not x.gaussian and present[k].any()]
        self.classes = classes or [
            np.arange(x.shape[1]) if k in self.curved else conditioning.feature_classes(x)
            for k, x in enumerate(present)
        ]
        n, few = len(table.design), not self.curved and max(map(np.max, self.classes)) < 3
        step = n if few and len(present) < 4 else PATTERNS
        if self.curved:  # wide blocks get several batches, for several threads
            step = int(np.clip(_BATCH_CELLS // sum(x.shape[1] for x in present) + 1, 64, step))
        self.spans = [slice(i, i + step) for i in range(0, n, step)]
        self.batches = [self._batch(span, [x[span] for x in present]) for span in self.spans]

    def conditioned(self, posterior: ParameterPosterior) -> Iterator[tuple[slice, Conditional]]:
        for span, batch in zip(self.spans, self.batches, strict=True):
            yield span, condition(posterior, batch)

    def refresh(
        self,
        posterior: ParameterPosterior,
        k: int,
        span: slice,
        found: Conditional,
        damping: float | None,
    ) -> Refreshed:
        """Move a block's pseudo-observations in one batch."""
        cells, block = found.batch.blocks[k], posterior.blocks[k]
        given = self.table.values[k][span], self.table.offsets[span, k, None]
        moments, terms = conditioning.linear_predictor(block, found), (cells.weights, cells.values)
        each = self.observations[k]
        return pseudo_observations(each, block, *given, *moments, terms, damping, self.n_nodes)

    def settle(self, posterior: ParameterPosterior, tol: float = 1e-5, limit: int = 300) -> bool:
        """Bring the pseudo-observations to their fixed point under a posterior that stays as it is.

        Steps are whole, as in Newton's method, for as long as each is well short of the last.
        Then they are damped, and more so as iterations pass, which ends any oscillation.
        """

        def one(b: int) -> bool:
            last, move, whole = np.array(np.inf), np.inf, True
            for i in range(limit):
                found = condition(posterior, self.batches[b])
                before, move = move, np.abs(found.regressors - last).max()
                if move < tol:
                    break
                whole &= move <= constants.DAMPING * before
                last, damping = (
                    found.regressors,
                    1.0 if whole else constants.DAMPING / (1 + i // 40),
                )
                for k in self.curved:
                    self.refresh(posterior, k, self.spans[b], found, damping)
            return bool(move < constants.SETTLED)

        return all(list(in_threads(one, range(len(self.batches) if self.curved else 0))))

    def leave_out_empty_rows(self) -> None:
        """Keep the rows without any data out of the sums over subjects."""
        has = self.table.has.max(axis=1)
        for i, (span, batch) in enumerate(zip(self.spans, self.batches, strict=True)):
            design, sizes = batch.design * has[span, None], np.bincount(batch.pattern, has[span])
            self.batches[i] = batch._replace(design=design, sizes=sizes)

    def log_density(self, posterior: ParameterPosterior, span: slice, found: Conditional) -> Array:
        """(..., row): of each row's cells under point estimates, in the units of the observations.

        It is exact for Gaussian blocks, and otherwise the row's ELBO.
        """
        total = found.log_integral.copy()
        for k, (block, cells) in enumerate(zip(posterior.blocks, found.batch.blocks, strict=True)):
            if k in self.curved:
                total += self.refresh(posterior, k, span, found, 0.0).remainder
                total += self.observations[k].fixed(self.table.values[k][span], block.own)
            elif cells.weights.any():
                logs = np.log(2 * np.pi * self.observations[k].unit ** 2 / block.precision)
                total -= (logs @ cells.weights[:, cells.classes].T)[..., found.batch.pattern] / 2
                total -= block.precision @ np.square(cells.values).T / 2
        return total

    def _batch(self, span: slice, present: list[Array]) -> Batch:
        firsts = [np.unique(c, return_index=True)[1] for c in self.classes]
        flags = [x[:, first] for x, first in zip(present, firsts, strict=True)]
        pattern = np.arange(len(flags[0])) if self.curved else distinct_rows(np.hstack(flags))[1]
        first, blocks = np.unique(pattern, return_index=True)[1], []
        for k, flag in enumerate(flags):
            known = k not in self.curved  # pseudo-observations start with no weight
            values = np.where(present[k] & known, self.table.values[k][span], 0.0)
            blocks.append(Cells(values, flag[first] * float(known), self.classes[k]))
        return Batch(self.table.design[span], pattern, np.bincount(pattern) * 1.0, blocks)
