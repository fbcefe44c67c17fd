"""`select_ranks`: from blocks to ranks."""

from typing import Any

import numpy as np
import pandas as pd

from pmjive.components.structure import Structure, noise_models, per_block
from pmjive.data.prepare import Prepared, model_blocks, prepare, prepare_like
from pmjive.data.preprocessing.limits import GivenLimits
from pmjive.data.statistics.streamed import Streamed
from pmjive.data.subjects import overlap
from pmjive.front.problem import Problem
from pmjive.model import refusals
from pmjive.model.families import standard
from pmjive.model.priors import Unstated
from pmjive.ranks import joint, scree, search, selection, variational
from pmjive.ranks.criteria import Folds
from pmjive.ranks.selection import RankSelection
from pmjive.solvers.variational.solve import VariationalOptions
from pmjive.support.messages import (
    DataWarning,
    RankWarning,
    check_choice,
    check_flag,
    check_integer,
    count,
    generator,
    listing,
    quote,
    warn,
)
from pmjive.support.parallel import blas_threads
from pmjive.support.types import BlockName, Seed

_READABLE = 10
_ISOTROPIC = Unstated("isotropic")
_UNEVEN = 0.15  # the standard deviation of the logarithms of a block's noise variances


def select_ranks(
    blocks: Any,
    *,
    method: str = "edge",
    partial: bool = False,
    max_rank: Any = None,
    total_ranks: Any = None,
    noise: Any = _ISOTROPIC,
    scale: bool = False,
    covariates: pd.DataFrame | None = None,
    smooth: Any = None,
    predictors: pd.DataFrame | None = None,
    family: Any = "gaussian",
    exposure: Any = None,
    person: Any = None,
    time: Any = None,
    site: Any = None,
    lower_limits: Any = None,
    upper_limits: Any = None,
    permutations: int = 999,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool | None = None,
) -> RankSelection:
    """Choose the joint, individual and, on request, partially shared ranks.

    Parameters
    ----------
    blocks, noise, scale, covariates, smooth, predictors, family, exposure, person, time, site
        As for `ProJIVE`; give the model the same. With another family, people, sites, predictors
        or limits, the noise is by default pooled, and the search is the variational one, which
        also keeps the components that stand above the edge of noise. The scree and the two tests
        are then of the residuals of a fit without components, less a part of each person's mean.
    lower_limits, upper_limits
        As for `ProJIVE` too.
    method : {"edge", "bic", "aic", "cv", "permutation", "ajive"}
        The first four search over all ranks. "edge" keeps a component if it raises the likelihood
        by more than it could from pure noise; "cv" is five-fold cross-validation. The last two take
        each block's total rank as given, and test how much of it is joint. Their results are
        reported whichever method decides.
    partial : bool, default False
        Let the search look for components that only some of the blocks share.
    max_rank : int or dict, optional
        The cap on each block's total rank. By default 10, or about half of a small block's
        features, since real data would go on adding components.
    total_ranks : int or dict, optional
        Each block's total rank for the two tests, and where a search begins. By default, the
        number of principal components that stand out from the noise.
    permutations : int
    random_seed : int or Generator, optional
        Without one the choice is still deterministic.
    n_jobs : int, optional
        As in joblib; the result does not depend on it.
    progressbar : bool, optional

    Warns
    -----
    RankWarning
        If a block met its cap, the search its limit of steps, or unequal noise raised the ranks.

    Examples
    --------
    >>> import pmjive as pj
    >>> data = pj.simulate(300, [20, 30], joint_rank=2, individual_ranks=[1, 3], random_seed=0)
    >>> pj.select_ranks(data.blocks).ranks == data.ranks
    True
    """
    check_choice("method", method, (*search.CRITERIA, "permutation", "ajive"))
    if check_flag("partial", partial) and method not in search.CRITERIA:
        raise ValueError(
            f"partial=True needs a search: use a method of {listing(search.CRITERIA)}."
        )
    permutations = check_integer("permutations", permutations, 19)
    rng = generator(random_seed)
    named = model_blocks(blocks)
    families = standard.read(family, list(named))
    design = {"person": person, "time": time, "site": site}
    limits_given = GivenLimits(lower_limits, upper_limits)
    extensions = *design.values(), predictors, *limits_given
    by_likelihood = not families and all(given is None for given in extensions)
    if by_likelihood and "pooled" in noise_models(noise, list(named)):
        raise ValueError(
            "select_ranks compares likelihoods, which have no pooled noise. Use noise='diagonal', "
            "or let ProJIVE(blocks).fit() learn the ranks."
        )
    model = prepare(
        named,
        rank=_READABLE,
        noise="pooled" if isinstance(noise, Unstated) and not by_likelihood else noise,
        scale=scale,
        covariates=covariates,
        smooth=smooth,
        predictors=predictors,
        families=families,
        exposure=exposure,
        design=design,
        given_limits=limits_given,
    )
    if method != "edge" or total_ranks is not None:
        what = "total_ranks" if method == "edge" else f"method={method!r}"
        refusals.RANKS_BY_LIKELIHOOD.check(model.preprocessing, what)
    limits, caps, given = _limits(model, max_rank, total_ranks)
    prepared = model if by_likelihood else variational.working_rows(model)
    names = prepared.names
    statistics = prepared.statistics

    with blas_threads(statistics.cells):
        spectra = scree.spectra(prepared, caps)
        above = [spectrum.above_noise() for spectrum in spectra]
        tested = np.minimum(
            given or above, [min(c, len(x.squares) - 1) for c, x in zip(caps, spectra, strict=True)]
        ).tolist()
        scores = scree.principal_scores(prepared, spectra, tested)
        present = prepared.availability > 0
        permutation = joint.permutation_test(
            scores, present, permutations, rng, n_jobs, progressbar
        )
        bounds = joint.ajive_bounds(scores, present, spectra, rng)
    by_test = {"permutation": permutation.rank, "ajive": bounds.rank}
    if method == "ajive" and np.isnan(bounds.squares).any():
        raise ValueError(
            "Too few subjects have every block for AJIVE's bounds; use another method."
        )
    shared = by_test.get(method, permutation.rank)
    chosen = Structure.from_arguments(names, shared, [rank - shared for rank in tested], None)
    common = overlap.in_common(prepared.availability)
    too_few = []
    trial = Structure.from_arguments(names, 1, [max(rank - 1, 0) for rank in tested], None)
    for _, a, b in overlap.weak_links(trial, common):
        chosen = Structure.from_arguments(names, 0, tested, None)
        too_few.append(
            f"Blocks {quote(names[a])} and {quote(names[b])} have {count(common[a, b], 'subject')} "
            "in common, too few to show any sharing. A joint rank of 0 says nothing here."
        )
        warn(too_few[-1], DataWarning)
    evidence = tests = selection.joint_table(permutation, bounds)

    warnings: list[str] = []
    if not by_likelihood:
        seed = int(rng.integers(2**63))
        chosen, evidence, warnings = variational.chosen(model, caps, partial, seed, progressbar)
    elif method in search.CRITERIA:
        folds = Folds.of(prepared.values(), statistics, rng) if method == "cv" else None
        # Hundreds of fits in passes over the data would take days, so those use a sketch.
        held = statistics.filled if isinstance(statistics, Streamed) else statistics
        judge = search.Judge(
            held, prepared.n_terms, partial, folds, int(rng.integers(2**31)), common
        )
        candidates, settled = search.search(judge, chosen, method, caps, n_jobs, progressbar)
        chosen = candidates[0].structure
        evidence = selection.search_table(candidates)
        if not settled:
            warnings.append(
                f"The search was still improving after {search.MAX_STEPS} steps. Start it nearer "
                "with total_ranks, or lower max_rank."
            )
    totals = chosen.mask.sum(axis=1)
    fixed = given is not None and method not in search.CRITERIA
    capped = [names[k] for k in np.flatnonzero((totals == caps) & (totals < limits)) if not fixed]
    if capped:
        warnings.append(
            f"The total rank met its cap in {listing(capped)}. More components might fit better "
            "but be harder to read; raise max_rank to see. If features differ in their noise, "
            "noise='diagonal' needs fewer."
        )
    uneven = [] if fixed else _uneven(prepared, chosen)
    if uneven:
        warnings.append(
            f"The features of {listing(uneven)} differ in their noise, and components are making "
            "up for it, so these ranks are too high and may invent sharing. Use noise='diagonal', "
            "or let ProJIVE(blocks).fit() learn the ranks with pooled noise."
        )
    for message in warnings:
        warn(message, RankWarning)
    by_block = pd.DataFrame(map(selection.marks, spectra), pd.Index(names, name="block"))
    return RankSelection(
        **chosen.arguments,
        method=method,
        evidence=evidence,
        scree=selection.scree_table(names, spectra),
        totals=by_block.assign(above_noise=above, cap=caps, tested=tested, chosen=totals),
        joint_tests=tests,
        joint_rank_by_test=by_test,
        capped=capped,
        warnings=too_few + warnings,
    )


def _uneven(prepared: Prepared, chosen: Structure) -> list[BlockName]:
    """The isotropic blocks whose noise is plainly unequal, and need fewer components once it is."""
    if not any(prepared.isotropic) or isinstance(prepared.statistics, Streamed) or not chosen.rank:
        return []
    steps = prepared.preprocessing
    pooled = prepare_like(prepared.cohort, steps, ("pooled",) * len(steps.names))
    options = VariationalOptions(max_iter=300)
    state = Problem(pooled, None, chosen.rank + 1).variational(options)._state
    fewer = state.structure.mask.sum(axis=1) < chosen.mask.sum(axis=1)
    spread = np.array([np.log(state.parameters.noise[part]).std() for part in steps.slices])
    uneven = fewer & (spread > _UNEVEN) & prepared.isotropic
    return [steps.names[k] for k in np.flatnonzero(uneven)]


def _limits(
    prepared: Prepared, max_rank: Any, total_ranks: Any
) -> tuple[list[int], list[int], list[int] | None]:
    """For each block: the highest possible total rank, its cap, and the total rank given."""
    names = prepared.names
    p = np.array(prepared.preprocessing.n_features)
    n = prepared.statistics.block_sizes - prepared.n_terms
    prepared.check_fits(Structure.from_ranks(names, {}))
    limits = np.minimum(p, n) - 1

    def read(argument: str, value: Any) -> list[int]:
        pairs = zip(names, per_block(argument, value, names), strict=True)
        return [check_integer(f"{argument} of block {quote(x)}", rank, 0) for x, rank in pairs]

    given = None if total_ranks is None else read("total_ranks", total_ranks)
    if given is not None:
        prepared.check_fits(Structure.from_arguments(names, 0, given, None))
    if max_rank is None:
        # Past Ledermann's bound a factor model has more parameters than its block has covariances.
        ledermann = ((2 * p + 1 - np.sqrt(8 * p + 1)) // 2).astype(int)
        caps = np.minimum(np.minimum(np.maximum(ledermann, p // 2), n // 2), _READABLE)
    else:
        caps = np.array(read("max_rank", max_rank))
    return limits.tolist(), np.minimum(np.maximum(caps, given or 0), limits).tolist(), given
