"""NUTS on the marginal model, started near the maximum-likelihood fit."""

import importlib.util
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace

from pmjive.backend.compat import interpret, interpreted
from pmjive.backend.ops import whitener
from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group
from pmjive.model import variables as declaring
from pmjive.model.evaluation import PriorDensities, labelled_draws
from pmjive.solvers.map import penalised
from pmjive.solvers.map.target import Target
from pmjive.solvers.nuts import chains
from pmjive.support.messages import check_choice, check_fraction, check_integer, listing
from pmjive.support.types import Array, Tensor

# A component anchors its group's rotation once its squared length is this many times its error's.
_STRONG = 10


@dataclass(frozen=True)
class Draws:
    parameters: Parameters  # (chain, draw, ...), not yet aligned
    others: xr.Dataset
    sample_stats: xr.Dataset
    log_prior: xr.Dataset


@interpreted()
def settings(
    target: Target,
    *,
    draws: int,
    tune: int,
    n_chains: int,
    cores: int | None,
    target_accept: float | None,
    nuts_sampler: str | None,
    backend: str | None,
) -> chains.Settings:
    """Validate the user's options, and choose those left open."""
    draws = check_integer("draws", draws, 8)
    tune = check_integer("tune", tune, 1)
    n_chains = check_integer("chains", n_chains, 1)
    easy = not target.has_hyperparameters and all(x.rotate for x in target.symmetries.values())
    if nuts_sampler is None:
        nuts_sampler = "nutpie" if importlib.util.find_spec("nutpie") else "pymc"
    check_choice("nuts_sampler", nuts_sampler, ("nutpie", "pymc"))
    if backend is None:
        # Compiling takes over a minute. Only long trajectories over small arrays repay that.
        small = target.prepared.statistics.cells * target.structure.rank < 500_000
        worth = not easy and small and n_chains * (draws + tune) >= 2000
        backend = "numba" if worth and importlib.util.find_spec("numba") else "numpy"
    check_choice("backend", backend, ("numpy", "numba"))
    for package in {nuts_sampler, backend}:
        if not importlib.util.find_spec(package):
            raise ImportError(f"{package} is not installed; run 'pip install {package}'.")
    if target_accept is None:
        target_accept = 0.95 if target.has_hyperparameters else 0.85
    return chains.Settings(
        draws=draws,
        tune=tune,
        chains=n_chains,
        cores=None if cores is None else check_integer("cores", cores, 1),
        target_accept=check_fraction("target_accept", target_accept),
        sampler=nuts_sampler,
        backend=backend,
    )


def check_proper(target: Target) -> None:
    """Refuse flat priors unless the likelihood falls off fast enough to make up for them.

    Far out, the likelihood falls as the n-th power of the loadings' length, while the volume grows
    as the power of their number.
    """
    declared = target.declared
    prepared = target.prepared
    flat = sorted({k for (_, k), x in declared.loadings.items() if declaring.is_flat(x)})
    flat_noise = any(declaring.is_flat(x) for x in declared.noise.values())
    needed = sum(prepared.preprocessing.n_features[k] for k in flat) + target.structure.rank + 2
    fewest = int(prepared.statistics.counts.min())
    if (flat or flat_noise) and fewest <= needed:
        what = f"loadings of {listing(prepared.names[k] for k in flat)}" if flat else "noise"
        raise ValueError(
            f"A flat prior on the {what} gives no proper posterior here: it needs more than "
            f"{needed} subjects for every feature, and one has {fewest}. Use the default priors."
        )


@interpreted()
def sample(
    target: Target,
    start: Parameters,
    options: chains.Settings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> Draws:
    *_, centre = candidates = list(penalised.starts_from(target, start).values())
    if len(candidates) > 1 and not target.has_hyperparameters:
        # A prior that prefers an orientation, or switches components off, has its mass elsewhere.
        runs = [penalised.solve(target, x, tol=1e-4, max_iter=2000)[0] for x in candidates]
        centre = max(runs, key=lambda run: np.nan_to_num(run.value, nan=-np.inf)).parameters
    move, vector = target.whitened(centre)
    density = target.log_density(jacobian=True) + _anchor(target, centre)
    density = graph_replace(density, {target.vector: vector})
    values, stats = chains.run(move, density, options, rng, progressbar)

    to_vector = interpret([move], [vector])
    flat = np.array([to_vector(each)[0] for each in values.reshape(-1, values.shape[-1])])
    parameters = Parameters.stack([target.parameters(each) for each in flat])
    parameters = parameters[np.arange(len(flat)).reshape(values.shape[:2])]
    model = target.model
    drawn = _by_name(target, flat, values.shape[:2])
    of_priors = {name: x for name, x in drawn.items() if name not in target.declared.variable_names}
    log_prior = PriorDensities(model, model.free_RVs).of_draws(drawn, values.shape[:2])
    return Draws(parameters, labelled_draws(model, of_priors), stats, log_prior)


def _anchor(target: Target, centre: Parameters) -> Tensor:
    """A term that stops each rotation-invariant group from drifting round its ring of rotations.

    It depends on the loadings ``W`` only through a frame ``F(W)`` with ``F(W R) = F(W) R``. Its
    average over all rotations is therefore the same for every ``W``, and the distribution of the
    aligned draws is exactly what it would be without it.
    """
    statistics = target.prepared.statistics
    weight = (np.sqrt(statistics.counts) / statistics.columns.unit)[:, None]
    slices = target.prepared.preprocessing.slices

    def term(group: Group) -> Tensor:
        parts = [slices[k] for k in group.blocks]
        reference = np.concatenate([(weight * centre.loadings)[x, group.columns] for x in parts])
        frame = orientation.canonical(reference, orientation.Symmetry())
        reference = reference @ frame
        sizes = np.square(reference).sum(axis=0)
        held = min(int(np.sum(sizes > _STRONG * len(reference))), group.rank - 1)
        if not held:
            return 0.0
        loadings = [target.declared.loadings[group, k] * weight[slices[k]] for k in group.blocks]
        overlap = (reference / sizes).T[:held] @ pt.concatenate(loadings) @ frame
        # About as stiff as the other directions: an angle's standard error is 1 / sqrt(n) at best.
        precision = sizes / (1 + sizes / statistics.n_subjects)
        stiffness = np.triu(np.ones((held, group.rank)), 1) * precision[:held, None]
        return -0.5 * (stiffness * pt.sqr(whitener(overlap @ overlap.T) @ overlap)).sum()

    terms = [term(group) for group, symmetry in target.symmetries.items() if symmetry.rotate]
    return target.express([pt.as_tensor(sum(terms, np.float64(0)))])[0]


def _by_name(target: Target, vectors: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    """The draws of the free variables."""
    variables = target.model.free_RVs
    columns = zip(*map(target.function(variables), vectors), strict=True)
    return {
        variable.name: np.reshape(values, shape + values[0].shape)
        for variable, values in zip(variables, columns, strict=True)
    }
