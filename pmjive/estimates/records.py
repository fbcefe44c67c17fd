"""How a result was obtained."""

import math
from dataclasses import dataclass

import xarray as xr

from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class FitRecord:
    method: str
    log_likelihood: float
    converged: bool
    kinds: tuple[str, ...]  # of each start
    traces: tuple[Array, ...]
    winner: int
    at_floor: Array  # (feature)
    log_prior: float | None = None  # of a penalised fit
    rotation: str | None = None
    em_iterations: int = 0  # of the winning start, before find_MAP took over
    limits: tuple[str, ...] = ()  # those that memory set to a variational fit, in words


@dataclass(frozen=True, eq=False)
class SamplingRecord:
    sampler: str
    r_hat: float  # the largest over the quantities that `convergence` watches
    ess: float  # the smallest bulk effective sample size
    divergences: int
    sample_stats: xr.Dataset
    #: Hyperparameters and the user's own variables, aligned with the loadings.
    others: xr.Dataset
    #: The user's own observed variables, and their log-likelihoods given each draw.
    observed: xr.Dataset | None = None
    log_likelihood: xr.Dataset | None = None
    log_prior: xr.Dataset | None = None  # of each free variable but the subjects' own
    #: In words, the quantities with that R-hat and that effective size.
    r_hat_of: str = ""
    ess_of: str = ""
    covariance_r_hat: float = math.nan  # the same two figures, of covariances between blocks alone
    covariance_ess: float = math.nan
