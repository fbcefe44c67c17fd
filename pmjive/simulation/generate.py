"""Synthetic blocks from the ProJIVE model and from the paper's departures from it."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.components.structure import Group, Structure, noise_models, per_block
from pmjive.data.reading.tables import named_blocks
from pmjive.estimates.labels import by_block, labelled, with_components
from pmjive.model.families import standard
from pmjive.simulation import outcomes, trial
from pmjive.simulation.observing import observe
from pmjive.simulation.visits import Schedule
from pmjive.support.messages import check_choice, check_fraction, check_integer, generator, quote
from pmjive.support.types import Array, BlockName, Seed

_CLASS_MEANS = np.array([-4.0, 0.0, 4.0])
_CLASS_WEIGHTS = np.array([0.2, 0.5, 0.3])


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Synthetic blocks and the truth behind them: ``complete = scores @ loadings.T + noise``.

    Attributes
    ----------
    blocks : dict of DataFrame
        What a study would see, with missing cells and without the rows of missing blocks.
    complete : dict of DataFrame
        The same before anything was removed.
    scores : DataArray (subject, component)
    loadings : dict of DataArray (feature, component)
    noise_variance : dict of DataArray (feature)
    ranks : dict
        The three rank arguments, for ``ProJIVE(simulation.blocks, **simulation.ranks)``.
    design : dict
        `person`, `time` and `site`, as far as there are visits or sites, and any `predictors`, for
        ``ProJIVE(simulation.blocks, **simulation.design)``.
    outcome : Series, Survival or None
    """

    blocks: dict[BlockName, pd.DataFrame]
    complete: dict[BlockName, pd.DataFrame]
    scores: xr.DataArray
    loadings: dict[BlockName, xr.DataArray]
    noise_variance: dict[BlockName, xr.DataArray]
    ranks: dict[str, Any]
    design: dict[str, Any] = field(default_factory=dict)
    outcome: Any = None

    def __repr__(self) -> str:
        shapes = ", ".join(f"{quote(name)} {block.shape}" for name, block in self.blocks.items())
        return f"Synthetic blocks {shapes}, with the truth"


def simulate(
    n_subjects: int,
    n_features: Mapping[Any, int] | Sequence[int],
    *,
    joint_rank: int,
    individual_ranks: Any,
    partial_ranks: Mapping[Any, int] | None = None,
    joint_share: Any = 0.3,
    individual_share: Any = 0.25,
    partial_share: Any = 0.2,
    noise: Any = "isotropic",
    family: Any = "gaussian",
    scores: str = "gaussian",
    loadings: str = "gaussian",
    missing_cells: Any = 0.0,
    missing_blocks: Any = 0.0,
    visits: int = 1,
    sites: int = 1,
    level_shares: Any = (0.5, 0.25, 0.25),
    effect: float | None = None,
    effect_on_change: float | None = None,
    outcome: str | None = None,
    outcome_source: str = "joint",
    outcome_share: float = 0.5,
    random_seed: Seed = None,
) -> Simulation:
    """Draw synthetic blocks with a known joint, partial and individual structure.

    Within a group of rank r, the components' loadings have the weights r, ..., 1. Arguments from
    `joint_share` to `noise`, and the two on missing data, take one value or a dict by block.

    Parameters
    ----------
    n_subjects : int
    n_features : dict or list of int
        The size of each block, by name or in order.
    joint_rank, individual_ranks, partial_ranks
        As for `ProJIVE`.
    joint_share, individual_share, partial_share : float
        Each part's share of the centred block's sum of squares, met exactly in the complete data.
        The partial share is divided equally among a block's partial groups.
    noise : {"isotropic", "diagonal"}
        Unit variances, or variances drawn log-uniformly from 1/3 to 3.
    family : str, Family or dict
        As for `ProJIVE`. Such a block's linear predictor is the Gaussian block's signal, and its
        shares hold roughly, on the latent scale. Counts have typical means of 3 to 20 and a
        dispersion of 5, "t" has 4 degrees of freedom, and ordinal items have the levels 1 to 5.
    scores : {"gaussian", "mixture"}
        With "mixture", each subject belongs to one of three classes (weights 0.2, 0.5, 0.3), which
        shifts all its joint scores by -4, 0 or 4. The truth is then restated for scores of mean
        zero and identity covariance, which leaves every subspace as it is.
    loadings : {"gaussian", "rademacher"}
    missing_cells, missing_blocks : float
        The chance that a cell, or a subject's whole block, is missing. A subject who would lose
        every block keeps one.
    visits, sites : int
        Each of the `n_subjects` people has this many rows, 0.5 to 1.5 units of time apart, at one
        of the sites. Everyone's linear trend and the sites' effects are then added to each feature,
        each with half of the noise's standard deviation, and the shares leave them out.
    level_shares : tuple or dict
        With visits, the shares of a score or of the noise that are stable in a person, that change
        linearly over time, and that belong to one visit. A dict gives them for any of "joint",
        "partial", "individual" and "noise".
    effect, effect_on_change : float, optional
        With either, half of the people are at random in the "treated" arm of the predictor "arm",
        and the rest in "control". The first component is then higher in them by `effect`, and with
        visits rises faster by `effect_on_change` in each unit of time. The shares leave that out.
    outcome : {"number", "binary", "classes", "ordered", "survival"}, optional
        Also draw an outcome, one for each person. Survival has a Weibull hazard, and about a third
        of it is censored.
    outcome_source : str
        A group of components, such as "joint" or a block's name, whose first component carries the
        signal; or "features", for what the components leave of three features chosen at random.
    outcome_share : float
        The signal's share of the outcome's variance, on the latent scale.
    random_seed : int or Generator, optional

    Examples
    --------
    >>> import pmjive as pj
    >>> data = pj.simulate(100, [6, 9], joint_rank=1, individual_ranks=2, random_seed=0)
    >>> data
    Synthetic blocks 'block1' (100, 6), 'block2' (100, 9), with the truth
    """
    if not isinstance(n_features, Mapping | list | tuple) or len(n_features) < 2:
        raise ValueError(
            f"n_features must give the size of two or more blocks, as in [20, 30] or "
            f"{{'a': 20, 'b': 30}}; got {n_features!r}."
        )
    named = named_blocks(n_features)
    names = list(named)
    sizes = [check_integer(f"The size of block {quote(x)}", p, 1) for x, p in named.items()]
    n = check_integer("n_subjects", n_subjects, 2)
    structure = Structure.from_arguments(names, joint_rank, individual_ranks, partial_ranks)
    structure.check_fits(sizes, [n] * len(names), 1)
    check_choice("scores", scores, ("gaussian", "mixture"))
    check_choice("loadings", loadings, ("gaussian", "rademacher"))
    shares = {"joint": joint_share, "individual": individual_share, "partial": partial_share}
    cells = _chances("missing_cells", missing_cells, names)
    absent = _chances("missing_blocks", missing_blocks, names)
    rng = generator(random_seed, default=None)

    schedule = None
    if (visits, sites) == (1, 1):
        true_scores, mixing = _draw_scores(n, structure, scores == "mixture", rng)
    elif scores == "mixture":
        raise ValueError("scores='mixture' is the paper's design, with no visits or sites.")
    else:
        schedule = Schedule.drawn(n, visits, sites, level_shares, rng)
        kinds = [group.kind for group in structure.groups for _ in range(group.rank)]
        true_scores = schedule.process(kinds, rng)
        mixing = np.eye(structure.rank)
        n = n * visits
    weights = np.array([w for group in structure.groups for w in range(group.rank, 0, -1)])
    shapes = []
    variances = []
    for p, model in zip(sizes, noise_models(noise, names), strict=True):
        raw = rng.standard_normal((p, structure.rank))
        shapes.append(((np.sign(raw) if loadings == "rademacher" else raw) * weights) @ mixing)
        variances.append(np.ones(p) if model == "isotropic" else 3 ** rng.uniform(-1, 1, p))
    result = assemble(structure, true_scores, shapes, variances, shares, rng, schedule)
    if effect is not None or effect_on_change is not None:
        time = np.zeros((n, 1)) if schedule is None else schedule.time
        trial.add_effects(result, time, effect, effect_on_change, rng)
    families = standard.read(family, names)
    if schedule is None:
        for k, each in families.items():
            observe(result, names[k], each, rng)
    else:
        schedule.finish(result, families, rng)

    lacks = rng.random((n, len(names))) < absent
    spared = rng.integers(len(names), size=n)
    lacks[np.arange(n), spared] &= ~lacks.all(axis=1)
    for k, name in enumerate(names):
        block = result.blocks[name]
        if cells[k]:
            block = block.mask(rng.random(block.shape) < cells[k])
        result.blocks[name] = block[~lacks[:, k]].dropna(how="all")
    if outcome is None:
        return result
    return replace(
        result, outcome=outcomes.draw(result, outcome, outcome_source, outcome_share, rng)
    )


def simulate_feng(n_features: int = 1000, *, random_seed: Seed = None) -> Simulation:
    """Draw the paper's design after Feng et al. (2018): 100 subjects in groups, two blocks.

    The joint score is -1 for half of the subjects and 1 for the rest. It loads equally on half of
    the first block's 100 features and on a fifth of the second's. The individual scores split the
    subjects into two groups (first block), and into three and two (second block), with loadings
    orthogonal to the joint ones. The joint share is 0.5 and the individual share 0.25.

    Parameters
    ----------
    n_features : int
        The size of the second block; a multiple of 20.
    random_seed : int or Generator, optional
        For the noise, which is all that is random.
    """
    if check_integer("n_features", n_features, 20) % 20:
        raise ValueError(f"n_features must be a multiple of 20; got {n_features}.")
    structure = Structure.from_arguments(["block1", "block2"], 1, [1, 2], None)
    i = np.arange(100)
    j = np.arange(100)
    k = np.arange(n_features)
    scores = np.column_stack([i // 50, i // 25 % 2, i % 3, i % 2]).astype(float)
    scores = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    first = np.column_stack([j >= 50, (-1.0) ** j, 0 * j, 0 * j])
    half = k < n_features // 2
    second = np.column_stack([k >= 0.8 * n_features, 0 * k, half, ~half * (-1.0) ** k])
    variances = [np.ones(100), np.ones(n_features)]
    shares = {"joint": 0.5, "individual": 0.25}
    rng = generator(random_seed, default=None)
    return assemble(structure, scores, [first, second], variances, shares, rng)


def assemble(
    structure: Structure,
    scores: Array,
    shapes: Sequence[Array],
    variances: Sequence[Array],
    shares: Mapping[str, Any],
    rng: np.random.Generator,
    schedule: Schedule | None = None,
) -> Simulation:
    """Add noise, and scale each group's loadings, given up to size, to its share."""
    subjects = pd.Index([f"s{i + 1}" for i in range(len(scores))], name="subject")
    subjects = subjects if schedule is None else schedule.labels
    centred = scores - scores.mean(axis=0)
    frames = []
    loadings = []
    noise = []
    for k, (name, shape, variance) in enumerate(
        zip(structure.names, shapes, variances, strict=True)
    ):
        if schedule is None:
            errors = rng.standard_normal((len(scores), len(variance))) * np.sqrt(variance)
        else:
            errors = schedule.process(["noise"] * len(variance), rng) * np.sqrt(variance)
        direction = np.zeros(shape.shape)
        for group, share in _shares(structure, k, shares).items():
            part = shape[:, group.columns]
            size = np.linalg.norm(centred[:, group.columns] @ part.T)
            direction[:, group.columns] = part * np.sqrt(share) / size
        # With the block t * signal + errors, the shares are right where its norm is t.
        signal = centred @ direction.T
        rest = errors - errors.mean(axis=0)
        room = 1 - np.sum(signal**2)
        overlap = np.sum(signal * rest)
        if room <= 0:
            raise ValueError(
                f"The shares of block {quote(name)} leave no room for noise; lower them."
            )
        true = direction * (overlap + np.sqrt(overlap**2 + room * np.sum(rest**2))) / room
        features = [f"{name}_x{j + 1}" for j in range(len(variance))]
        frames.append(pd.DataFrame(scores @ true.T + errors, subjects, features))
        labelled_loadings = with_components(true, structure, "loadings", feature=features)
        loadings.append(labelled_loadings.isel(component=structure.mask[k]))
        noise.append(labelled(variance, "noise_variance", feature=features))
    return Simulation(
        blocks=by_block(structure, lambda k: frames[k].copy()),
        complete=by_block(structure, frames.__getitem__),
        scores=with_components(scores, structure, "scores", subject=subjects),
        loadings=by_block(structure, loadings.__getitem__),
        noise_variance=by_block(structure, noise.__getitem__),
        ranks=structure.arguments,
        design={} if schedule is None else schedule.design,
    )


def _shares(structure: Structure, k: int, shares: Mapping[str, Any]) -> dict[Group, float]:
    groups = structure.groups_of(k)
    by_block = {}
    for group in groups:
        argument = f"{group.kind}_share"
        share = check_fraction(
            argument, per_block(argument, shares[group.kind], structure.names)[k]
        )
        by_block[group] = share / sum(other.kind == group.kind for other in groups)
    if sum(by_block.values()) >= 1:
        raise ValueError(
            f"The shares of block {quote(structure.names[k])} sum to "
            f"{sum(by_block.values()):g}; they must sum to less than 1, to leave room for noise."
        )
    return by_block


def _draw_scores(
    n: int, structure: Structure, mixture: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Scores with identity covariance, and the factor that gives the design's own covariance."""
    scores = rng.standard_normal((n, structure.rank))
    mixing = np.eye(structure.rank)
    if mixture and (rank := structure.joint_rank):
        shifts = _CLASS_MEANS - _CLASS_WEIGHTS @ _CLASS_MEANS
        mixing[:rank, :rank] = np.linalg.cholesky(np.eye(rank) + _CLASS_WEIGHTS @ shifts**2)
        scores[:, :rank] += rng.choice(shifts, size=(n, 1), p=_CLASS_WEIGHTS)
        scores[:] = np.linalg.solve(mixing, scores.T).T
    return scores, mixing


def _chances(argument: str, value: Any, names: Sequence[BlockName]) -> Array:
    if isinstance(value, Mapping):
        value = dict.fromkeys(names, 0.0) | dict(value)
    chances = per_block(argument, value, names)
    if not all(isinstance(each, numbers.Real) and 0 <= float(each) < 1 for each in chances):
        raise ValueError(f"{argument} must be at least 0 and below 1; got {value!r}.")
    return np.array(chances)
