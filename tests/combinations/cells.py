"""One small synthetic study, in every combination of design, family, container and solver.

A *cell* has one choice of each factor. The data come from NumPy alone, so that they are the same
on both stacks and in every release.
"""

from itertools import combinations, product
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse, special

import pmjive as pj

FACTORS = {
    "visits": ("rows", "person", "time"),
    "site": (False, True),
    "covariates": (False, True, "smooth"),
    "predictors": (False, True),
    "outcome": (None, "number", "classes", "ordered", "survival"),
    "family": ("gaussian", "t", "bernoulli", "poisson", "negativebinomial", "ordinal", "own"),
    "container": ("pandas", "sparse", "dask"),
    "ranks": ("given", "learnt"),
    "solver": ("variational", "sparse", "stated", "em", "map", "penalised", "nuts", "gibbs"),
    "limits": (False, True),
}
ROWS, WIDTHS = 90, {"a": 6, "b": 5}
SHORT_RUN = {"draws": 8, "tune": 8, "chains": 1, "cores": 1, "random_seed": 0}


class Skewed(pj.Family):
    """A family of the user's own, without `moments`."""

    parameters = {"alpha": "positive"}  # noqa: RUF012

    def distribution(self, eta, alpha):
        return pm.Gamma.dist(alpha=alpha, beta=alpha / pm.math.exp(eta))


class Cell(NamedTuple):
    visits: str = "rows"
    site: bool = False
    covariates: bool | str = False
    predictors: bool = False
    outcome: str | None = None
    family: str = "gaussian"
    container: str = "pandas"
    ranks: str = "given"
    solver: str = "variational"
    limits: bool = False

    def __str__(self):
        chosen = self._asdict().items()
        return "-".join(name if value is True else value for name, value in chosen if value)

    @property
    def closed_form(self):
        return self.visits == "rows" and self.family == "gaussian"

    @property
    def pairs(self):
        return set(combinations(self._asdict().items(), 2))

    @property
    def refusal(self):
        """What the message must say to call, if the cell is refused."""
        if self.solver in ("em", "map", "penalised") and not self.closed_form:
            return r"Call fit\('variational'\), or sample\(\)"
        if self.solver == "penalised" and (self.predictors or self.limits):
            return r"Call fit\('variational'\), or sample\(\)"
        return None


def table():
    """Cells that meet every pair of choices: in one that works, if the pair can work at all.

    Each pair that cannot is met in a cell that has nothing else to be refused for.
    """
    every = [Cell(*choices) for choices in product(*FACTORS.values())]
    order = np.random.default_rng(0).permutation(len(every))
    order = order[[not every[i].refusal for i in order]]
    # By working cell, a number for each of its pairs of choices.
    choices = np.unravel_index(order, [len(x) for x in FACTORS.values()])
    width = max(map(len, FACTORS.values()))
    both = enumerate(combinations(choices, 2))
    pairs = np.column_stack([(i * width + a) * width + b for i, (a, b) in both])
    unmet = np.bincount(pairs.ravel()) > 0
    chosen = []
    while unmet.any():
        best = unmet[pairs].sum(axis=1).argmax()
        chosen.append(every[order[best]])
        unmet[pairs[best]] = False
    options = [[(name, choice) for choice in each] for name, each in FACTORS.items()]
    refused = {pair for two in combinations(options, 2) for pair in product(*two)}
    refused -= set().union(*(cell.pairs for cell in chosen))
    return chosen + sorted((Cell(**dict(pair)) for pair in refused), key=str)


class Study(NamedTuple):
    blocks: dict  # in the cell's container
    frames: dict  # the same values, labelled as results label them
    design: dict  # the arguments that new rows take too
    options: dict

    def model(self, **changes):
        return pj.ProJIVE(self.blocks, **self.design | self.options | changes)


def study(cell):
    """One joint component and one of block a's own. Block b has the family, and a has holes.

    Any limits are block a's: lower ones that differ between rows, and an upper one.
    """
    rng = np.random.default_rng(0)
    visits = 1 if cell.visits == "rows" else 3
    person = np.arange(ROWS) // visits
    time = np.arange(ROWS) % visits * rng.uniform(0.8, 1.2, ROWS)
    site, age = person % 3, rng.normal(60, 8, ROWS)[person]

    def by_level(width):
        return 0.8 * rng.normal(size=(ROWS, width))[person] + 0.6 * rng.normal(size=(ROWS, width))

    def baseline(width):
        sites, slopes, trend = np.split(0.4 * rng.normal(size=(5, width)), [3, 4])
        return (
            cell.site * sites[site]
            + bool(cell.covariates) * (age[:, None] - 60) / 8 * slopes
            + (cell.visits == "time") * time[:, None] * trend
        )

    joint, own = np.hsplit(by_level(2), 2)
    treated = person // 3 % 2
    joint = joint + cell.predictors * (treated * (0.6 + 0.2 * time))[:, None]
    a = joint * [1, 0.9, 0.8, -0.7, 0.9, 1] + own * [1, -1, 0, 0.8, -0.6, 0.7]
    a += baseline(6) + 0.5 * by_level(6)
    a[rng.random(a.shape) < 0.04] = np.nan
    # Predictors use up some of the evidence of sharing, of which 30 people have little to spare.
    shared = joint * [1, -0.8, 0.9, 1, 0.7] * (1.5 if cell.predictors else 1)
    b = _observed(cell.family, shared + baseline(5), by_level(5), rng)

    labels = [f"r{i}" for i in range(ROWS)] if cell.container == "pandas" else range(ROWS)
    frames = {"a": pd.DataFrame(a, labels), "b": pd.DataFrame(b, labels)}
    if cell.container == "pandas":
        blocks = frames = {name: frame.add_prefix(name) for name, frame in frames.items()}
    elif cell.container == "sparse":
        blocks = {"a": a, "b": sparse.csr_array(b)}
    else:
        blocks = {"a": da.from_array(a, chunks=(50, -1)), "b": da.from_array(b, chunks=(50, -1))}
    design = {}
    if cell.visits != "rows":
        design["person"] = pd.Series([f"p{i}" for i in person], labels)
    if cell.visits == "time":
        design["time"] = pd.Series(time, labels)
    if cell.site:
        design["site"] = pd.Series([f"site{i}" for i in site], labels)
    if cell.covariates:
        design["covariates"] = pd.DataFrame({"age": age}, labels)
    if cell.predictors:
        arms = np.array(["control", "treated"])[treated]
        design["predictors"] = pd.DataFrame({"arm": arms}, labels)
    if cell.family in ("poisson", "negativebinomial"):
        design["exposure"] = {"b": pd.Series(np.exp(np.linspace(-0.2, 0.2, ROWS)), labels)}
    if cell.limits:
        lower = np.where(np.arange(ROWS) % 2, -1.0, -0.6)[:, None] + np.nanmean(a, axis=0)
        design["lower_limits"] = {"a": pd.DataFrame(lower, labels, frames["a"].columns)}
        design["upper_limits"] = {"a": float(np.nanquantile(a, 0.97))}
    options = {"family": {"b": Skewed() if cell.family == "own" else cell.family}, "scale": True}
    if cell.covariates == "smooth":
        options["smooth"] = "age"
    if cell.ranks == "given":
        options |= {"joint_rank": 1, "individual_ranks": {"a": 1, "b": 0}}
    if cell.outcome:
        signal = pd.Series(joint[:, 0]).groupby(person).transform("mean").to_numpy()
        options["outcome"] = _outcome(cell.outcome, signal, person, time, rng)
    return Study(blocks, frames, design, options)


def solved(cell, model, **options):
    if cell.solver == "nuts":
        return model.sample(**SHORT_RUN | options)
    if cell.solver == "gibbs":  # a random walk needs several sweeps to move, and to have an R-hat
        return model.fit().sample(**SHORT_RUN | {"thin": 6} | options)
    arguments = {
        "sparse": {"method": "variational", "sparse": True},
        "stated": {"method": "variational", "priors": pj.Priors()},
        "penalised": {"method": "map", "priors": pj.Priors()},
    }
    return model.fit(**arguments.get(cell.solver, {"method": cell.solver}) | options)


def _observed(family, signal, residual, rng):
    if family == "gaussian":
        return signal + 0.6 * residual
    if family == "t":
        return signal + 0.5 * rng.standard_t(4, signal.shape)
    if family == "bernoulli":
        return 1.0 * (rng.random(signal.shape) < special.expit(2 * signal))
    if family == "ordinal":
        return 1.0 * np.digitize(2 * signal + rng.logistic(size=signal.shape), [-2, 0, 2])
    if family == "own":
        return rng.gamma(5, np.exp(0.6 * signal) / 5)
    dispersion = rng.gamma(6, 1 / 6, signal.shape) if family == "negativebinomial" else 1
    return 1.0 * rng.poisson(np.exp(1.5 + 0.6 * signal) * dispersion)


def _outcome(kind, signal, person, time, rng):
    latent = signal + 0.7 * rng.normal(size=ROWS)[person]
    if kind == "number":
        return latent
    if kind == "survival":
        last_visit = pd.Series(time).groupby(person).transform("max").to_numpy()
        left = np.exp(1 - latent)
        return pj.Survival(last_visit + np.minimum(left, 6), left < 6)
    thirds = pd.qcut(latent, 3, ["low", "middle", "high"])
    return thirds if kind == "ordered" else np.asarray(thirds)
