"""A whole variational fit, from prepared data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.reading.rows import Rows
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import Streamed
from pmjive.model.likelihood import score
from pmjive.model.observation import Observation
from pmjive.solvers import search as likelihood
from pmjive.solvers.run import Report
from pmjive.solvers.variational import bridges, growth, noise, sparse
from pmjive.solvers.variational.ascent import Ascent, NoiseModel, signal
from pmjive.solvers.variational.belief import Belief, Block
from pmjive.solvers.variational.links import LEVEL, Link, Sharing
from pmjive.solvers.variational.ordering import Tests, ordered, reported
from pmjive.solvers.variational.search import Search
from pmjive.solvers.variational.sources import Exact, Filled, Source
from pmjive.solvers.variational.standins import StandIns, Table, table_of
from pmjive.solvers.variational.subjects import Subjects
from pmjive.support import memory
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array

# The tests of sharing, and a search on data that are read in passes, use this many cells.
SAMPLE_CELLS = 2**23
# Holes are filled during the search if they are fewer than this, and the exact sweep is slow.
_FEW_HOLES, _SLOW = 0.25, 5000


@dataclass(frozen=True)
class Options:
    sparse: bool = False
    max_rank: int | None = None
    tol: float | None = None
    max_iter: int = 10_000


@dataclass(frozen=True, eq=False)
class Solution:
    belief: Belief  # its scores are in the order of the structure's components
    structure: Structure
    trace: Array
    converged: bool
    sharing: tuple[Sharing, ...] | None = None  # None where the structure was given
    notes: list[str] = field(default_factory=list)  # limits that were met
    settled: StandIns | None = None


def solve(
    prepared: Prepared,
    observations: Sequence[Observation],
    structure: Structure | None,
    start: Belief | None,
    options: Options,
    report: Report,
) -> Solution:
    """Fit at a given `structure`, from a `start` if there is one; or learn the structure."""
    with blas_threads(prepared.statistics.cells):
        return _Solver(prepared, observations, options, report).solve(structure, start)


class _Solver:
    def __init__(
        self,
        prepared: Prepared,
        observations: Sequence[Observation],
        options: Options,
        report: Report,
    ) -> None:
        self.prepared, self.observations, self.options = prepared, observations, options
        statistics, self.notes = prepared.statistics, list[str]()
        self.gaussian = all(each.gaussian for each in observations)
        self.table, self.source = self._read()
        self.live = self.source if isinstance(self.source, StandIns) else None
        unit, slices = statistics.columns.unit, statistics.columns.slices
        models = [
            NoiseModel(
                name,
                unit[part] / unit[part].mean()
                if np.ptp(unit[part]) > 0.2 * unit[part].mean()
                else None,
            )
            for name, part in zip(prepared.noise, slices, strict=True)
        ]
        dense = np.repeat([each.gaussian for each in observations], statistics.columns.widths)
        offset = -float(statistics.counts[dense] @ np.log(unit[dense]))
        self.ascent = Ascent(models, options.max_iter, report, offset)
        cells = statistics.counts.sum()
        # A gain of this much is far below the bound's own sampling error.
        self.rough = 0.02 + 2.5e-5 * cells
        self.tol = options.tol or (0.003 + 1e-5 * cells) * (1 if self.gaussian else 2)

    def solve(self, structure: Structure | None, start: Belief | None) -> Solution:
        tested: Tests | None = None
        if self.live:
            self.live.rough = True
        if start is not None:
            assert structure is not None
            belief, mask = start, structure.mask
            if self.live:
                self.live.settle(belief, 1e-2, 30)
        elif structure is not None:
            belief, mask = self._at(structure), structure.mask
        else:
            belief, mask, tested = self._learn()
        if self.options.sparse and not belief.sparse:
            belief = sparse.begin(self.ascent.run(self.source, belief, self.rough).following)
        if self.live:
            self.live.rough = False
        belief = self.ascent.run(self.source, belief, self.tol).belief
        found = Structure.from_ranks(
            self.prepared.names, Counter(tuple(np.flatnonzero(x).tolist()) for x in mask.T)
        )
        trace = np.array(self.ascent.trace)
        belief, to_scores = ordered(belief, mask, found, self.prepared)
        sharing = None if tested is None else reported(tested, to_scores, found.mask)
        return Solution(
            belief, found, trace, bool(self.ascent.converged), sharing, self.notes, self.live
        )

    def _read(self) -> tuple[Table, Source]:
        prepared = self.prepared
        n, p = prepared.cohort.shape
        every = 1 if not self.gaussian else int(np.ceil(n / max(SAMPLE_CELLS // p, 1000)))
        rows = np.flatnonzero(prepared.availability.any(axis=1))
        rows = rows if every == 1 else np.sort(np.random.default_rng(0).permutation(rows)[::every])
        some = prepared.cohort.taken(rows)
        table = table_of(
            prepared.preprocessing, self.observations, some.whole(), some.offsets_of(slice(None))
        )
        return table, Exact(prepared.statistics) if self.gaussian else StandIns(
            table, self.observations
        )

    def _quick(self) -> Source:
        """A source for the search: in memory, and with few holes filled."""
        statistics = self.prepared.statistics
        if not self.gaussian:
            return self.source
        if isinstance(statistics, Streamed):
            rows = Rows.of_subjects(np.hstack(self.table.values))
            rows = rows.regrouped(rows.values, rows.observed).compressed()
            squares = np.einsum("ij,ij->j", rows.values, rows.values)
            statistics = Statistics(rows, statistics.columns, rows.counts, squares, 0.0)
        possible = statistics.block_sizes[statistics.columns.block].sum()
        holes = 1 - statistics.counts.sum() / possible
        if 0 < holes < _FEW_HOLES and len(statistics.rows.sizes) * len(statistics.counts) > _SLOW:
            return Filled(statistics)
        return self.source if statistics is self.prepared.statistics else Exact(statistics)

    def _empty(self, source: Source) -> Belief:
        """The fit without factors."""
        q, complete = self.table.design.shape[1], self.prepared.statistics.complete
        blocks = []
        for k, (observation, values) in enumerate(
            zip(self.observations, self.table.values, strict=True)
        ):
            p, prior = values.shape[1], observation.term_variances(q, complete)
            mean = np.zeros((p, len(prior)))
            extra = np.tile([1.0, 3.0, noise.VAGUE[1]], (p, 1))
            if not observation.gaussian:
                mean[:, 0], extra = observation.start(values, self.table.offsets[:, k])
            tiny = np.full(mean.shape, 1e-6)
            blocks.append(
                Block(
                    np.arange(len(prior)),
                    mean,
                    np.eye(len(prior)),
                    tiny,
                    prior,
                    np.ones(p),
                    extra,
                    np.ones(p),
                )
            )
        belief = Belief(tuple(blocks), q, 0)
        return self.ascent.run(
            source, belief, (1 if self.gaussian else 10) * self.rough, 1 if self.gaussian else 30
        ).belief

    def _at(self, structure: Structure) -> Belief:
        """Start from the maximum of the likelihood of the residuals, whose search is thorough."""
        source = self.source if not self.gaussian else self._quick()
        belief = self._empty(source)
        if not structure.rank:
            return belief
        residuals = self._residuals(belief)
        widths = [x.shape[1] for x in residuals]
        jitter = np.sin(np.arange(len(residuals[0]) * sum(widths)) ** 2).reshape(-1, sum(widths))
        has = np.repeat([~np.isnan(x).all(axis=1) for x in self.table.values], widths, axis=0).T
        values = np.where(has, np.hstack(residuals) + 1e-3 * jitter, np.nan)  # none is constant
        statistics = Statistics.of_subjects(
            values - np.nanmean(values, axis=0), widths, [True] * len(widths)
        )
        found = likelihood.rough_fit(statistics, structure, np.random.default_rng(0))
        scores = score(found.flat(), Rows.of_subjects(values)).mean[0]
        scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-12)
        belief = growth.widened(belief, residuals, scores, source.n_subjects).masked(structure.mask)
        return self.ascent.run(source, belief, self.rough, 200).following

    def _residuals(self, empty: Belief) -> list[Array]:
        if self.live:
            return self.live.residuals(empty)
        return [np.nan_to_num(x) for x in self.table.values]

    def _learn(self) -> tuple[Belief, Array, Tests]:
        prepared, quick = self.prepared, self._quick()
        belief = self._empty(quick)
        subjects = Subjects(
            self.table, self.observations, prepared.n_terms, self._residuals(belief), self.live
        )
        widths = np.array(prepared.preprocessing.n_features)
        by_subjects = np.maximum(prepared.statistics.block_sizes - prepared.n_terms - 1, 0)
        limits = np.where(widths == 1, by_subjects, np.minimum(widths - 1, by_subjects))
        # Holes cost several matrices for each feature.
        room = (
            int(np.sqrt(memory.available() / (64 * (widths.max() + 2048))))
            if not prepared.statistics.complete or self.live
            else 10**6
        )
        cap = min(self.options.max_rank if self.options.max_rank is not None else 10**6, room)
        search = Search(self.ascent, subjects, limits, cap, self.rough)
        belief = search.exact(quick, search.dense(quick, belief))
        if search.met_cap and cap == room:
            self.notes.append(
                f"The memory allowed no more than {cap} components, and the data hold more. "
                "Keep fewer features, or use a larger machine."
            )
        if quick.n_subjects < self.source.n_subjects:
            self.notes.append(
                "The data are read in passes, so the ranks were learnt from "
                f"{quick.n_subjects:,} of the subjects. Weaker components may be missed."
            )
        mask, factors = belief.mask, np.eye(belief.rank)
        tests: Tests = [(x, factors[x.factor] if x.q <= LEVEL else None) for x in search.tested]
        tests += [(x, None) for x in search.rejected]
        if belief.rank > 1 and not self.options.sparse:
            if isinstance(quick, Filled) and quick.n_subjects == self.source.n_subjects:
                belief = self.ascent.run(self.source, belief, 5 * self.rough, 6).following
            shares = signal(belief) / np.array(
                [
                    [
                        x.information
                        @ (
                            1 / x.precision
                            + (x.mean[:, x.columns >= belief.n_terms] ** 2).sum(axis=1)
                        )
                    ]
                    for x in belief.blocks
                ]
            )
            means, covariance = subjects.factors(belief)
            built = bridges.build(
                means, covariance, mask, subjects.has, shares, limits, prepared.n_terms
            )
            if built.built:
                belief, mask = replace(belief, mixing=built.mixing), built.mask
            tests += [
                (Link(-1, *x.blocks, x.n_subjects, x.correlation, x.p, x.q), x.vector)
                for x in built.built
            ]
        return belief, mask, tests
