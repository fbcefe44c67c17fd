"""Subjects whose blocks may have any family: each cell has a Gaussian stand-in for its likelihood.

A stand-in has the slope and the curvature that the cell's log density has, on average, under the
current distribution of its linear predictor (Khan and Lin, 2017). At a fixed point the bound is at
a maximum for the true likelihood.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.reading.rows import distinct_rows
from pmjive.data.statistics.streamed import add_each
from pmjive.data.subjects.cohort import Chunk
from pmjive.model.observation import Observation
from pmjive.solvers.variational import shapes
from pmjive.solvers.variational.batches import Batch, Cells, Factors, condition, predictor, summed
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.sources import PATTERNS, Source, Sweep, feature_classes, sweep_of
from pmjive.support.types import Array

_DAMPING = 0.7
# No stand-in pulls its linear predictor further than this, where Newton's step would overshoot.
_REACH = 4.0


class Table(NamedTuple):
    """Subjects' data in the solver's units."""

    values: list[Array]  # for each block, (subject, feature), NaN where missing
    design: Array  # (subject, term)
    offsets: Array  # (subject, block)


def table_of(
    steps: Preprocessing, observations: Sequence[Observation], chunk: Chunk, offsets: Array
) -> Table:
    """The chunk's values may be overwritten."""
    values = steps.forward(chunk.values, chunk.design)
    blocks = [
        values[:, part] / each.unit if each.gaussian else values[:, part]
        for each, part in zip(observations, steps.slices, strict=True)
    ]
    design = chunk.design / steps.term_units if steps.codings else chunk.design[:, :1]
    return Table(blocks, design, offsets)


class StandIns(Source):
    def __init__(self, table: Table, observations: Sequence[Observation]) -> None:
        self.table, self.observations = table, observations
        present = [~np.isnan(x) for x in table.values]
        self.block_sizes = np.array([x.any(axis=1).sum() for x in present])
        self.n_subjects, self.sweeps, self.damping = len(table.design), 0, _DAMPING
        self.rough = False  # fewer nodes, which is enough for finding the structure
        self.paces = [shapes.Pace() for _ in observations]
        # A block that these subjects lack altogether needs no stand-ins.
        self.others = [
            k for k, x in enumerate(observations) if not x.gaussian and self.block_sizes[k]
        ]
        self.classes = [
            np.arange(x.shape[1]) if k in self.others else feature_classes(x, [slice(None)])[0]
            for k, x in enumerate(present)
        ]
        self.totals = [[x.sum(axis=0) * 1.0, np.zeros(x.shape[1]), 0.0] for x in present]
        for k, values in enumerate(table.values):
            if observations[k].gaussian:
                self.totals[k][1] = np.nansum(values**2, axis=0)
        self.spans = [slice(i, i + PATTERNS) for i in range(0, self.n_subjects, PATTERNS)]
        self.batches = [self._batch(span, [x[span] for x in present]) for span in self.spans]

    def conditioned(self, belief: Belief) -> Iterator[tuple[Batch, Factors]]:
        return ((batch, condition(belief, batch)) for batch in self.batches)

    def heed(self, gain: float) -> None:
        self.damping = float(np.clip(self.damping * (0.6 if gain < 0 else 1.1), 0.15, _DAMPING))

    def sweep(self, belief: Belief) -> Sweep:
        learn = self.sweeps % 3 == 1 or not belief.rank
        sums: Sequence[Array] = ()
        constants, slopes = np.zeros(len(belief.blocks)), dict[int, Sequence[Array]]()
        for span, (batch, factors) in zip(self.spans, self.conditioned(belief), strict=True):
            for k in self.others:
                eta = self._refresh(belief, k, span, batch, factors, constants, self.damping)
                if learn and self.observations[k].n_parameters:
                    terms = shapes.slopes(
                        self.observations[k], belief.blocks[k], self.table.values[k][span], *eta
                    )
                    slopes[k] = add_each(slopes[k], terms) if k in slopes else terms
            found = summed(belief, batch, factors)
            sums = add_each(sums, found) if sums else found
        blocks = list(belief.blocks)
        for k, (slope, information) in slopes.items():
            extra, self.totals[k][2] = shapes.update(
                self.observations[k], blocks[k].extra, slope, information, self.paces[k]
            )
            blocks[k] = replace(blocks[k], extra=extra)
        self.sweeps += 1
        totals = [[*own[:2], own[2] + x] for own, x in zip(self.totals, constants, strict=True)]
        return sweep_of(belief.with_blocks(blocks), sums, self.classes, totals)

    def settle(self, belief: Belief, tol: float = 1e-5, limit: int = 300) -> bool:
        """Bring the stand-ins to their fixed point under a belief that stays as it is."""
        settled = True
        for span, batch in zip(self.spans, self.batches if self.others else (), strict=False):
            last = np.array(np.inf)
            for i in range(limit):
                factors = condition(belief, batch)
                if np.abs(factors.regressors - last).max() < tol:
                    break
                last = factors.regressors
                for k in self.others:
                    self._refresh(
                        belief, k, span, batch, factors, None, _DAMPING / (1 + i // 40), i == 0
                    )
            else:
                settled &= bool(np.abs(condition(belief, batch).regressors - last).max() < 1e-2)
        return settled

    def factors(self, belief: Belief) -> Array:
        return np.concatenate(
            [x.regressors[:, belief.n_terms :] for _, x in self.conditioned(belief)]
        )

    def residuals(self, belief: Belief) -> list[Array]:
        parts: list[list[Array]] = []
        for batch, factors in self.conditioned(belief):
            parts.append([])
            for block, cells in zip(belief.blocks, batch.blocks, strict=True):
                weights = cells.weights[:, cells.classes][batch.pattern]
                left = cells.values - weights * (
                    factors.regressors[:, block.columns] @ block.mean.T
                )
                average = np.maximum(block.information / block.precision / self.n_subjects, 1e-12)
                parts[-1].append(left * np.sqrt(block.precision / average))
        found = [np.concatenate(x) for x in zip(*parts, strict=True)]
        for k in self.others:  # a rare count's residual is large without being any factor's
            np.clip(found[k], -4, 4, out=found[k])
        return found

    def _batch(self, span: slice, present: list[Array]) -> Batch:
        flags = [
            x[:, np.unique(c, return_index=True)[1]]
            for x, c in zip(present, self.classes, strict=True)
        ]
        pattern = np.arange(len(flags[0])) if self.others else distinct_rows(np.hstack(flags))[1]
        first = np.unique(pattern, return_index=True)[1]
        blocks = [
            Cells(np.zeros(x.shape), np.zeros(x.shape), self.classes[k])
            if k in self.others
            else Cells(np.nan_to_num(self.table.values[k][span]), x[first] * 1.0, self.classes[k])
            for k, x in enumerate(flags)
        ]
        return Batch(self.table.design[span], pattern, np.bincount(pattern) * 1.0, blocks)

    def _refresh(
        self,
        belief: Belief,
        k: int,
        span: slice,
        batch: Batch,
        factors: Factors,
        constants: Array | None,
        damping: float = _DAMPING,
        sharp: bool = False,
    ) -> tuple[Array, Array]:
        """Move a block's stand-ins. Returns its linear predictor's mean, offset and all, and sd."""
        cells, observation = batch.blocks[k], self.observations[k]
        mean, variance = predictor(belief, k, factors, batch.pattern)
        # Under the prior, a count's expected curvature can be astronomical.
        sd = np.clip(np.sqrt(variance), 1e-3, 0.3 if sharp else 3.0)
        eta = mean + self.table.offsets[span, k, None]
        value, slope, curvature = observation.expected(
            self.table.values[k][span], eta, sd, belief.blocks[k].extra, 3 if self.rough else 5
        )
        curvature = np.maximum(curvature, np.abs(slope) / _REACH)
        damping = damping if cells.weights.any() else 1.0
        cells.weights[:] += damping * (curvature - cells.weights)
        cells.values[:] += damping * (slope + curvature * mean - cells.values)
        if constants is not None:  # makes the stand-ins' bound the true one, here
            quadratic = np.vdot(cells.values, mean) - np.vdot(cells.weights, mean**2 + variance) / 2
            constants[k] += value.sum() - quadratic
        return eta, sd
