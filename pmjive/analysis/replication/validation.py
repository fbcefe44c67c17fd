"""`cross_validate`: deal the subjects, refit, and compare."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from pmjive.analysis.replication import agreement
from pmjive.analysis.replication import outcome as measuring
from pmjive.analysis.replication.refits import Refit, Refitting, in_user_units
from pmjive.analysis.replication.report import CrossValidation
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.covariates import term_columns
from pmjive.data.subjects import clusters as clustering
from pmjive.estimates.labels import labelled, with_components
from pmjive.estimates.state import State
from pmjive.front.fitting import FitRequest
from pmjive.front.problem import warn_of
from pmjive.front.projive import ProJIVE
from pmjive.results import outcomes
from pmjive.results.tables import restored
from pmjive.support.messages import (
    ConvergenceWarning,
    DataWarning,
    check_integer,
    count,
    generator,
    quote,
    warn,
)
from pmjive.support.parallel import each
from pmjive.support.types import Array, Seed


def cross_validate(
    model: ProJIVE,
    folds: int = 5,
    *,
    clusters: Any = None,
    splits: int = 2,
    method: str | None = None,
    sparse: bool = False,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool | None = None,
) -> CrossValidation:
    """Find out which of a model's components hold in subjects that it has not seen.

    Centring, covariates, scaling, and the ranks if they are not given, are all learnt again in each
    fold. That makes ``1 + folds + 2 * splits`` fits. So is any outcome's regression, and the folds
    then keep the shares of its classes or events.

    Parameters
    ----------
    model : ProJIVE
    folds : int
    clusters : Series or level name, optional
        Subjects who are not independent, such as those of one site. They stay in one fold, and
        count as one in the tests. The model's people do so in any case.
        With a MultiIndex, the name of a level will do.
    splits : int
        How many times to halve the subjects, for the stability.
    method, sparse
        As for `ProJIVE.fit`, except that maximum likelihood is by the EM, which is faster.
    random_seed : int or Generator, optional
        For the folds. Without one they are still the same each time.
    n_jobs : int, optional
        As in joblib; the result does not depend on it.
    progressbar : bool, optional

    Examples
    --------
    >>> import pmjive as pj
    >>> data = pj.simulate(200, [10, 15], joint_rank=1, individual_ranks=1, random_seed=0)
    >>> report = pj.cross_validate(pj.ProJIVE(data.blocks, scale=True))
    >>> bool(report.components.loc["joint_1", "q"] < 0.001)
    True
    """
    if not isinstance(model, ProJIVE):
        raise TypeError(
            "cross_validate refits, so give it the model, as in pj.ProJIVE(blocks); got "
            f"{type(model).__name__}."
        )
    problem = model._problem
    rng = generator(random_seed)
    prepared = problem.prepared
    cohort = problem.prepared.cohort
    codes = clustering.of(clusters, cohort)
    grouped = clusters is not None or codes.max() + 1 < len(codes)
    check_integer("splits", splits, 1)
    if check_integer("folds", folds, 2) > codes.max() + 1:
        units = count(codes.max() + 1, "cluster" if grouped else "subject")
        raise ValueError(f"There are {units}, too few for {folds} folds; lower folds.")
    if method is None and FitRequest(sparse=sparse).method_for(problem) == "map":
        method = "em"
    # The last digits of a likelihood change no held-out figure, and surplus components crawl.
    tol = 1e-2 if method in ("em", "map") else None
    request = FitRequest(method, tol=tol, sparse=sparse, progressbar=False)
    fit = FitRequest(method, sparse=sparse, progressbar=progressbar).run(problem)
    warn_of(fit)

    outcome = prepared.preprocessing.outcome
    times = None
    nobody = np.zeros(0, dtype=int)
    if outcome is None:
        fold = clustering.dealt(codes, folds, rng)
    else:
        fold = clustering.stratified(
            codes, measuring.strata(outcome, cohort.need_outcome()), folds, rng
        )
        times = measuring.horizons(cohort.need_outcome()) if outcome.kind == "survival" else None
    tasks = [(np.flatnonzero(fold != i), np.flatnonzero(fold == i)) for i in range(folds)]
    for half in (clustering.dealt(codes, 2, rng) for _ in range(splits)):
        tasks += [(np.flatnonzero(half == i), nobody) for i in range(2)]
    work = Refitting(
        cohort,
        prepared.preprocessing,
        prepared.noise,
        problem.given,
        problem.max_rank,
        request,
        times,
    )
    refits = list(each(work, tasks, n_jobs, progressbar, "Cross-validating"))

    state = fit._state
    has = prepared.availability.T > 0
    scores, alone, losses = _pooled(state, refits[:folds], fold)
    losses *= has.sum(axis=0)[:, None] > 1  # a lone block has nothing to be predicted from
    shares = np.array([agreement.share_explained(x, codes) for x in np.moveaxis(losses, -1, 0)])
    table = _stabilities(state, refits[folds:]).assign(correlation=np.nan, p=np.nan, q=np.nan)
    for c, loads in enumerate(state.structure.mask.T):
        figures = agreement.correlation(alone[loads, :, c], has[loads], codes, fold)
        table.loc[table.index[c], ["correlation", "p"]] = figures
    tested = table["p"].notna()
    table.loc[tested, "q"] = false_discovery_control(table["p"][tested].to_numpy())
    warnings = list(_unseen_levels(prepared, fold)) if clusters is not None else []
    failed = sum(not x.converged for x in refits)
    if failed:
        warnings.append(
            f"{failed} of {len(refits)} refits did not converge, and count as they stood."
        )
        warn(warnings[-1], ConvergenceWarning)
    return CrossValidation(
        labelled(shares[:, 0], "r2", block=model.blocks),
        labelled(shares[:, 1], "r2_se", block=model.blocks),
        table,
        with_components(scores, state.structure, "scores", subject=cohort.subjects),
        pd.Series(fold, restored(cohort.subjects), name="fold"),
        fit,
        int(codes.max()) + 1 if grouped else None,
        warnings,
        *_of_outcome(state, refits[:folds], fold, codes, times, rng),
    )


def _of_outcome(
    state: State,
    refits: list[Refit],
    fold: Array,
    codes: Array,
    times: Any,
    rng: np.random.Generator,
) -> tuple[Any, ...]:
    """The measures, the predictions from all blocks, and the outcome itself; or nothing."""
    outcome = state.preprocessing.outcome
    if outcome is None:
        return ()
    cohort = state.need_cohort("cross_validate")
    back = np.argsort(np.argsort(fold, kind="stable"))
    by_fold = [
        {name: np.concatenate([x[name] for x in parts])[back] for name in parts[0]}
        for parts in zip(*(refit.outcome for refit in refits), strict=True)
    ]
    person = clustering.of(None, cohort)
    table = measuring.table(outcome, cohort.need_outcome(), by_fold, fold, codes, person, rng)
    table.index = pd.Index(["all", *cohort.names, "covariates"], dtype=object, name="from")
    return table, outcomes.dataset(state, by_fold[0], cohort.subjects, times), cohort.outcome


def _unseen_levels(prepared: Prepared, fold: Array) -> Iterator[str]:
    """Warn of each covariate most of whose rows have a level that only their own fold has."""
    encoding = prepared.preprocessing.encoding
    for covariate, terms in zip(encoding, term_columns(encoding), strict=True):
        if covariate.levels:
            flags = prepared.cohort.design[:, terms]
            level = np.c_[1 - flags.sum(axis=1), flags].argmax(axis=1)
            if (pd.Series(fold).groupby(level).transform("nunique") == 1).mean() > 0.5:
                message = (
                    f"The folds hold out whole levels of the covariate {quote(covariate.name)}, "
                    "so its effects stay in the held-out rows and distort every figure here. Give "
                    "it to ProJIVE as site=, which learns the effects of a new one."
                )
                warn(message, DataWarning)
                yield message


def _weights(state: State) -> Array:
    """(all features, 1): one over each feature's standard deviation in the user's units."""
    steps = state.preprocessing
    weights = np.zeros(len(steps.scale))
    weights[steps.kept] = 1 / (state.parameters.spread() * steps.scale[steps.kept])
    return weights[:, None]


def _pooled(state: State, refits: list[Refit], fold: Array) -> tuple[Array, Array, Array]:
    """The folds' held-out figures side by side, with scores rotated to match the full fit."""
    mask = state.structure.mask
    weights = _weights(state)
    full = in_user_units(state) * weights
    shape = (len(fold), state.structure.rank)
    scores = np.zeros(shape)
    alone = np.zeros((len(mask), *shape))
    losses = np.zeros((2, len(fold), len(mask)))
    for i, refit in enumerate(refits):
        pair = refit.loadings * weights, refit.mask, full, mask
        scores[fold == i] = refit.scores @ agreement.rotation(*pair, shared=False)
        alone[:, fold == i] = refit.alone @ agreement.rotation(*pair, shared=True)
        losses[:, fold == i] = refit.losses
    return scores, alone, losses


def _stabilities(state: State, halves: list[Refit]) -> pd.DataFrame:
    structure = state.structure
    weights = _weights(state)
    names = state.structure.components
    runs = agreement.ties(state.parameters.loadings, structure, state.n_subjects // 2)
    if state.posterior.variational:  # its axes are varimax's or its zeros', and not set by size
        runs = [[c] for c in range(structure.rank)]
    full = in_user_units(state) * weights
    widths = list(map(len, state.preprocessing.all_features))
    block = np.repeat(range(len(widths)), widths)
    loadings = [(x.loadings * weights, x.mask) for x in halves]
    stabilities = [
        agreement.stability((full, structure.mask), pair, block, runs)
        for pair in zip(loadings[::2], loadings[1::2], strict=True)
    ]
    whole, by_block, same = (np.mean(x, axis=0) for x in zip(*stabilities, strict=True))
    tied = {c: tuple(names[x] for x in run if x != c) for run in runs for c in run}
    return pd.DataFrame(
        {
            "group": structure.component_groups,
            "stability": whole,
            **{f"stability_{name}": x for name, x in zip(structure.names, by_block.T, strict=True)},
            "same_blocks": same,
            "tied": [tied[c] for c in range(structure.rank)],
        },
        pd.Index(names, name="component"),
    )
