"""A whole variational fit, stage by stage."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from pmjive.components import naming, orientation
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.subjects import overlap
from pmjive.model import constants
from pmjive.model.level_priors import RepeatedScores
from pmjive.model.score_priors import CorrelatedScores, ScorePrior
from pmjive.posterior.panel import Panel
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.posterior.passes import Reader
from pmjive.posterior.pseudo import Subjects
from pmjive.solvers.run import Report
from pmjive.solvers.variational import growth, sharing, untying
from pmjive.solvers.variational.ascent import Ascent, Step
from pmjive.solvers.variational.family_sources import FamiliesInPasses, WithFamilies
from pmjive.solvers.variational.inputs import Inputs
from pmjive.solvers.variational.rotation import to_sparse
from pmjive.solvers.variational.search import Search, signal
from pmjive.solvers.variational.sharing import Sharing
from pmjive.solvers.variational.sources import Source
from pmjive.support import memory
from pmjive.support.types import Array


@dataclass(frozen=True)
class Options:
    sparse: bool = False
    max_rank: int | None = None
    tol: float | None = None
    max_iter: int = 10_000
    seed: int = 0  # of the test of sharing


@dataclass(frozen=True, eq=False)
class Solution:
    posterior: ParameterPosterior  # its components are those of the structure, in order
    structure: Structure
    trace: Array
    converged: bool
    sharing: tuple[Sharing, ...] | None = None  # None where the structure was given
    notes: list[str] = field(default_factory=list)  # limits that were met
    #: With the fit's pseudo-observations, if it needed any.
    subjects: Subjects | Panel | Reader | None = None


class Solver:
    def __init__(
        self, prepared: Prepared, options: Options, report: Report, inputs: Inputs | None = None
    ) -> None:
        self.prepared, self.options, self.inputs = prepared, options, inputs or Inputs(prepared)
        self.notes: list[str] = []
        steps, statistics, unit = prepared.preprocessing, prepared.statistics, self.inputs.unit
        gaussian = ~np.isin(steps.block, list(steps.codings))
        offset = -float(statistics.counts[gaussian] @ np.log(unit[gaussian]))
        units = [unit[x] for x in steps.slices]
        self.ascent = Ascent(prepared.noise, units, options.max_iter, report, offset)
        quick, tol = self.inputs.quick, constants.TOLERANCE_PER_CELL * statistics.counts.sum()
        self.tol = options.tol or constants.TOLERANCE + tol
        sampled = quick.n_subjects / self.inputs.source.n_subjects
        self.rough = constants.ROUGHNESS * (constants.TOLERANCE + sampled * tol)
        self.subjects = quick.subjects if isinstance(quick, WithFamilies) else None
        widths, most = np.array(steps.n_features), statistics.block_sizes - prepared.n_terms - 1
        self.limits = np.where(widths == 1, most, np.minimum(widths - 1, most)).clip(0)

    def solve(self, structure: Structure | None, start: ParameterPosterior | None) -> Solution:
        if self.subjects:
            self.subjects.n_nodes = 3
        tests = None
        if start is not None:
            posterior = self._resumed(start)
        elif structure is not None:
            posterior = self.at(structure, self._without_factors())
        else:
            empty = self._without_factors()
            posterior = self.learn(empty, tests := self._test(empty))
        if self.subjects:
            self.subjects.n_nodes = constants.NODES
        posterior = self.ascent.run(self.inputs.source, posterior, self.tol).posterior
        converged = self.ascent.converged
        if (larger := self._restricted(posterior)) is not posterior:
            posterior = self.ascent.run(self.inputs.source, larger, self.tol, 1).posterior
        found = self._finished(posterior, None if start is None else structure, tests)
        return replace(found, converged=converged)

    def _finished(
        self, posterior: ParameterPosterior, kept: Structure | None, tests: list[Sharing] | None
    ) -> Solution:
        """Name the components, unless an earlier fit's are `kept`, and orient them."""
        mask, basis, covariance = posterior.mask, posterior.change, posterior.prior.covariance
        if kept is not None:
            mask = kept.mask
        if tests is not None and not posterior.prior.is_standard:
            passed, sizes = self._passed(tests), self._sizes(posterior, self.inputs.source)
            basis, mask = naming.name(covariance, mask, passed, sizes, self.limits)
        posterior = replace(posterior, basis=naming.decorrelated(basis, covariance, mask))
        posterior, found = self._oriented(posterior, mask)
        named = None if tests is None else _named(tests, posterior, found)
        trace = np.array(self.ascent.trace)
        source = self.inputs.source
        subjects = source.reader if isinstance(source, FamiliesInPasses) else self.subjects
        return Solution(posterior, found, trace, False, named, self.notes, subjects)

    def _without_factors(self) -> ParameterPosterior:
        limit = constants.SEARCH_ITERATIONS if self.subjects else 1
        return self.ascent.run(self.inputs.quick, self.inputs.empty(), self.rough, limit).following

    def _restricted(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Give the loadings their size under restricted likelihood.

        The scores lose q of their n degrees of freedom to the covariates, which leaves the
        loadings' squares too small by ``(n - q) / n``. The noise needs no such step: its update has
        the slopes' variances in it.
        """
        if not (q := self.prepared.n_terms - 1) or not posterior.rank:
            return posterior
        n = (self.inputs.source.block_sizes[:, None] * posterior.mask).max(axis=0)
        return posterior.rescaled(np.sqrt(n / np.maximum(n - q, 1)))

    def _resumed(self, start: ParameterPosterior) -> ParameterPosterior:
        if self.subjects:
            start = self.inputs.with_ceilings(start)
            self.subjects.settle(start, constants.SETTLED, constants.SEARCH_ITERATIONS)
        return start if start.prior.is_standard else self._correlated(start).following

    def at(self, structure: Structure, empty: ParameterPosterior) -> ParameterPosterior:
        source, posterior = self.inputs.quick, empty
        if structure.rank:
            residuals = self.inputs.residuals(empty)
            scores = self.inputs.likeliest_scores(residuals, structure)
            posterior = growth.widened(empty, residuals, scores).masked(structure.mask)
        return self._with_priors(self.ascent.run(source, posterior, self.rough))

    def _test(self, empty: ParameterPosterior) -> list[Sharing]:
        table = self.inputs.table
        degrees = table.has.sum(axis=0) - self.prepared.n_terms
        scores = list(map(sharing.principal_scores, self.inputs.residuals(empty), degrees))
        return sharing.pairwise(scores, table.has, table.design, seed=self.options.seed)

    def learn(self, empty: ParameterPosterior, tests: list[Sharing]) -> ParameterPosterior:
        quick = self.inputs.quick
        # A batch holds several matrices for each feature and for each pattern.
        room = int(np.sqrt(memory.available() / (64 * (max(self.inputs.steps.n_features) + 2048))))
        cap = min(room, room if self.options.max_rank is None else self.options.max_rank)
        degrees = quick.block_sizes - self.prepared.n_terms
        search = Search(self.ascent, quick, degrees, self.limits, cap, self.rough)
        step = search.prune(search.grow(empty))
        # Among very many factors one more changes little, unless it can take a feature's noise.
        ranks = step.following.mask.sum(axis=1)
        step = search.eliminate(step, (ranks**2 < degrees) | (2 * ranks >= self.limits))
        if search.met_cap and cap == room:
            self.notes.append(
                f"The memory allowed no more than {cap} components, and the data hold more. "
                "Keep fewer features, or use a larger machine."
            )
        if quick.n_subjects < self.inputs.source.n_subjects:
            self.notes.append(
                "The data are read in passes, so the ranks were learnt from "
                f"{quick.n_subjects:,} of the subjects. Weaker components may be missed."
            )
        return self._untied(search, step, self._passed(tests))

    def _untied(self, search: Search, step: Step, passed: Array) -> ParameterPosterior:
        """Split the factors that the test does not support.

        If there are any, among many directions, then the search has tied factors that only look
        equal in these subjects. Correlations then replace all of its ties.
        """
        common, dense = overlap.in_common(self.inputs.table.has), not self.options.sparse
        while True:
            supported = untying.supported(tied := step.following, passed, common)
            if (apart := untying.split(tied, supported)) is tied:
                return self._with_priors(step)
            if dense and supported.any() and untying.many_directions(tied, common):
                every = untying.split(tied, supported & ~untying.separable(tied))
                if every.rank <= search.max_rank:
                    return self._correlated(every).following
            step = search.prune(apart)

    def _with_priors(self, step: Step) -> ParameterPosterior:
        """Make the loadings sparse if asked; or else correlate the scores, if that is worth it."""
        if self.options.sparse:
            return to_sparse(step.following)
        if len(orientation.groups(step.posterior.mask)) < 2:
            return step.following
        undo = self.inputs.quick.checkpoint()
        trial = self._correlated(step.following, goal := step.elbo + constants.WORTH)
        if trial.objective > goal:
            return trial.following
        undo()
        return step.following

    def _correlated(self, posterior: ParameterPosterior, goal: float | None = None) -> Step:
        """Learn the scores' correlations, which then stay as they are."""
        sizes = self._sizes(posterior, self.inputs.quick)
        prior = CorrelatedScores.start(posterior.prior, sizes, posterior.mask)
        start, limit = replace(posterior, prior=prior), constants.CORRELATION_ITERATIONS
        step = self.ascent.run(self.inputs.quick, start, constants.TOLERANCE, limit, goal=goal)
        fixed = ScorePrior(step.following.prior.precision)
        return step._replace(following=replace(step.following, prior=fixed))

    def _sizes(self, posterior: ParameterPosterior, source: Source) -> Array:
        """Each factor's share of a block's variance, summed over the blocks."""
        q, shares = posterior.n_terms, []
        for block, n in zip(posterior.blocks, source.block_sizes, strict=True):
            squares = block.mean**2 + block.variance
            total = squares[:, q:].sum(axis=1) + n / np.maximum(block.information, 1e-12)
            shares.append((squares / total[:, None]).mean(axis=0))
        sizes: Array = posterior.by_factor(shares).sum(axis=0) * np.diag(posterior.prior.covariance)
        return sizes

    def _passed(self, tests: list[Sharing]) -> Array:
        """(block, block): how many directions passed the test, at either level."""
        wanted = np.zeros((len(self.limits),) * 2, dtype=int)
        for test in tests:
            again = test.twin >= 0 and tests[test.twin].q <= constants.LEVEL
            wanted[test.first, test.second] += test.q <= constants.LEVEL and not again
        return wanted + wanted.T

    def _oriented(
        self, posterior: ParameterPosterior, mask: Array
    ) -> tuple[ParameterPosterior, Structure]:
        """Rotate each group by varimax, and sort it by size, with each largest loading positive.

        Patterns of few features come out again in other subjects more often than principal axes
        do. A sparse fit's zeros have chosen its axes already.
        """
        ranks = Counter(tuple(np.flatnonzero(x).tolist()) for x in mask.T)
        structure = Structure.from_ranks(self.prepared.names, ranks)
        blocks, block = posterior.of_components().blocks, self.inputs.steps.block
        means = np.concatenate([x.mean[:, posterior.n_terms :] for x in blocks])
        information = np.concatenate([x.information for x in blocks]).clip(1e-12)
        noise = self.inputs.source.block_sizes[block] / information
        standard = means / np.sqrt(np.square(means).sum(axis=1) + noise)[:, None]
        loadings, fixed = self.inputs.unit[:, None] * means, orientation.Symmetry(rotate=False)
        rotation = np.zeros((posterior.rank, posterior.rank))
        for group in structure.groups:
            members = np.flatnonzero((mask == structure.mask[:, [group.start]]).all(axis=0))
            axes = np.eye(len(members))
            if not posterior.sparse:
                rows = np.isin(block, group.blocks)
                axes = orientation.simple_structure(standard[np.ix_(rows, members)])
            order = orientation.canonical(loadings[:, members] @ axes, fixed)
            rotation[members, group.columns] = axes @ order
        return replace(posterior, basis=posterior.change @ rotation), structure


def _named(
    tests: list[Sharing], posterior: ParameterPosterior, structure: Structure
) -> tuple[Sharing, ...]:
    """Give each pair's directions that passed to its shared components, the strongest first.

    With repeated visits, a component's strength counts as far as it varies at the test's level.
    """
    components, mask, found = posterior.of_components(), structure.mask, list[Sharing]()
    strength, prior = signal(components), components.prior
    stable = prior.shares[0] if isinstance(prior, RepeatedScores) else np.ones(posterior.rank)
    for test in tests:
        a, b = test.first, test.second
        size = strength[a] * strength[b] * (stable if test.level == "between" else 1 - stable) ** 2
        order = np.argsort(-size, kind="stable")
        shared = order[(mask[a] & mask[b])[order]].tolist()
        taken = {x.component: x.level for x in found if (x.first, x.second) == (a, b)}
        options = [found[test.twin].component] if test.twin >= 0 else []
        options = [c for c in options if c >= 0] + [c for c in shared if c not in taken]
        options += [c for c in shared if taken.get(c) != test.level]
        kept = options and test.q <= constants.LEVEL
        found.append(test._replace(component=options[0] if kept else -1))
    return tuple(found)
