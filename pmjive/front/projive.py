"""`ProJIVE`, the front of the library."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure, block_position
from pmjive.data.prepare import model_blocks, prepare
from pmjive.estimates import doubts
from pmjive.estimates.state import parameters_for
from pmjive.front import estimation
from pmjive.front.submodel import Submodel
from pmjive.model import marginal
from pmjive.model import variables as declaring
from pmjive.model.generative import generate
from pmjive.model.priors import FLAT, Priors, checked
from pmjive.results.fit import Fit, at_floor, not_converged
from pmjive.results.posterior import Posterior
from pmjive.solvers import search
from pmjive.solvers.map.target import Target
from pmjive.solvers.nuts import sampling as nuts
from pmjive.solvers.starts import NAMED
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import (
    ConvergenceWarning,
    NoiseFloorWarning,
    as_labels,
    check_choice,
    check_flag,
    check_integer,
    check_positive,
    count,
    generator,
    warn,
)
from pmjive.support.progress import progress
from pmjive.support.types import BlockName, Seed


class ProJIVE(Displayed):
    """Probabilistic joint and individual variation explained.

    For subject i and block k, ``x_ik = W_Jk z_i + W_Ik b_ik + e_ik``: `z` are the joint and `b`
    the individual scores, both standard normal; `W` are loadings; `e` is independent Gaussian
    noise. Partially shared components add a term to just some of the blocks.

    Parameters
    ----------
    blocks : dict, list or MuData
        Two or more blocks with subjects in rows: DataFrames, NumPy, SciPy sparse or Dask arrays,
        DataArrays or AnnData. Labelled blocks are joined by subject label. NaN is missing.
    joint_rank : int
        The number of components that all blocks share; may be 0.
    individual_ranks : int or dict
        The number of each block's own components; may be 0.
    partial_ranks : dict, optional
        Components shared by just some blocks, as in ``{("a", "b"): 1}``.
    noise : {"isotropic", "diagonal"} or dict
        One noise variance for a block, or one for each feature.
    scale : bool, default False
        Scale each feature to unit variance (``ddof=1``). Features are always centred.
    covariates : DataFrame, optional
        Numeric and categorical columns to regress out of every feature, before scaling.

    Examples
    --------
    >>> import pmjive as pj
    >>> data = pj.simulate(200, {"a": 8, "b": 12}, joint_rank=1, individual_ranks=2)
    >>> fit = pj.ProJIVE(data.blocks, joint_rank=1, individual_ranks=2).fit()
    >>> fit.loadings["a"].sizes["component"], fit.converged
    (3, True)
    """

    def __init__(
        self,
        blocks: Any,
        *,
        joint_rank: int,
        individual_ranks: int | Mapping[Any, int] | Sequence[int],
        partial_ranks: Mapping[Any, int] | None = None,
        noise: str | Mapping[Any, str] = "isotropic",
        scale: bool = False,
        covariates: pd.DataFrame | None = None,
    ) -> None:
        named = model_blocks(blocks)
        self._structure = Structure.from_arguments(
            list(named), joint_rank, individual_ranks, partial_ranks
        )
        self._prepared = prepare(
            named, rank=self._structure.rank, noise=noise, scale=scale, covariates=covariates
        )
        self._prepared.check_fits(self._structure)

    @property
    def blocks(self) -> tuple[BlockName, ...]:
        """The blocks' names."""
        return self._structure.names

    def fit(
        self,
        method: str = "map",
        *,
        init: str | Fit | None = None,
        n_starts: int | None = None,
        tol: float = 1e-7,
        max_iter: int = 10_000,
        accelerate: bool = True,
        priors: Priors | None = None,
        random_seed: Seed = None,
        progressbar: bool | None = None,
    ) -> Fit:
        """Find the maximum-likelihood fit, or with `priors` a penalised one.

        Parameters
        ----------
        method : {"map", "em"}
            `pm.find_MAP` on the marginal model, or the EM. Both reach the same maximum.
        init : {"ajive", "cholesky", "random"} or Fit, optional
            One of the paper's starts, or an earlier fit with the same features and ranks. By
            default the EM screens starts of several kinds and `method` finishes the best.
        n_starts : int, optional
            How many default or random starts to try. By default more are added while they
            disagree.
        tol : float
            Stop when the log-likelihood can gain no more than about this much.
        max_iter : int
            The most iterations for any one start.
        accelerate : bool, default True
            False makes the EM the paper's plain iteration.
        priors : Priors, optional
            Maximise the posterior density instead; needs ``method="map"``.
        random_seed : int or Generator, optional
            For the random starts. Without one the fit is still deterministic.
        progressbar : bool, optional
            By default a bar appears, in a terminal or notebook, once a fit has taken two seconds.

        Warns
        -----
        ConvergenceWarning
            If the fit has not converged; it is still returned, with ``converged=False``.
        NoiseFloorWarning
            If a noise variance fell to its floor.
        """
        check_choice("method", method, search.METHODS)
        options = search.Options(
            method=method,
            tol=check_positive("tol", tol),
            max_iter=check_integer("max_iter", max_iter, 1),
            accelerate=check_flag("accelerate", accelerate),
            n_starts=None if n_starts is None else check_integer("n_starts", n_starts, 1),
        )
        if method == "map" and not accelerate:
            raise ValueError("accelerate=False selects the plain EM; use it with method='em'.")
        if method == "em" and priors is not None and checked(priors, FLAT) != FLAT:
            raise ValueError("The EM maximises the likelihood alone; use method='map' with priors.")
        start = self._start(init, options.n_starts)
        rng = generator(random_seed)
        with progress("Fitting", progressbar) as report:
            if priors is None or priors == FLAT:
                fit = estimation.maximum_likelihood(
                    self._prepared, self._structure, start, options, rng, report
                )
            else:
                fit = estimation.posterior_mode(self._target(priors), start, options, rng, report)
        if message := not_converged(fit):
            warn(message, ConvergenceWarning)
        if message := at_floor(fit):
            warn(message, NoiseFloorWarning)
        doubts.warn_of_components(fit._state)
        return fit

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 500,
        chains: int = 4,
        priors: Priors | None = None,
        init: Fit | None = None,
        target_accept: float | None = None,
        nuts_sampler: str | None = None,
        backend: str | None = None,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool | None = None,
    ) -> Posterior:
        """Sample the posterior by NUTS on the marginal model, then draw the scores.

        The draws are aligned group by group: by rotation where the prior is rotation-invariant,
        and otherwise by sign and permutation.

        Parameters
        ----------
        draws, tune, chains : int
            As in PyMC.
        priors : Priors, optional
            By default weakly informative, and scaled to the data.
        init : Fit, optional
            Where to start; by default near the maximum-likelihood fit.
        target_accept : float, optional
            By default 0.85, or 0.95 where the priors have variables of their own.
        nuts_sampler : {"nutpie", "pymc"}, optional
            By default nutpie where it is installed.
        backend : {"numpy", "numba"}, optional
            numba takes over a minute to compile, and is then several times faster on small data.
            By default it is used for long runs under priors such as "ard" and "horseshoe".
        cores : int, optional
            Worker processes; by default up to one for each chain. The draws do not depend on it.
        random_seed : int or Generator, optional
        progressbar : bool, optional
            As for `fit`.

        Warns
        -----
        ConvergenceWarning
            If the aligned draws have an R-hat above 1.01, an effective size below 400, or any
            divergence. The posterior is still returned, with ``converged=False``.
        """
        if not isinstance(init, Fit | None):
            raise TypeError(f"init must be an earlier fit; got {init!r}.")
        target = self._target(priors)
        settings = nuts.settings(
            target,
            draws=draws,
            tune=tune,
            n_chains=chains,
            cores=cores,
            target_accept=target_accept,
            nuts_sampler=nuts_sampler,
            backend=backend,
        )
        start = None if init is None else self._parameters_of(init)
        rng = generator(random_seed, default=None)
        return estimation.posterior(target, start, settings, rng, progressbar)

    def build(
        self,
        *,
        latent: bool = True,
        priors: Priors | None = None,
        custom_blocks: Collection[BlockName] = (),
    ) -> Submodel:
        """Add ProJIVE to the `pm.Model` that is open, so that you can extend it.

        Parameters
        ----------
        latent : bool, default True
            As for `to_pymc`; the scores exist as variables only in the latent form.
        priors : Priors, optional
            By default weakly informative, as for `sample`.
        custom_blocks : list, optional
            Blocks that get no noise and no likelihood, for you to observe through their
            `Submodel.signal`. If you add a variable ``noise_variance_<block>``, the block's
            variance explained is reckoned against it.
        """
        if pm.Model.get_context(error_if_none=False) is None:
            raise RuntimeError("build() adds to an open model: call it inside 'with pm.Model():'.")
        custom = {
            block_position(name, self.blocks, "custom_blocks") for name in as_labels(custom_blocks)
        }
        if custom and not latent:
            raise ValueError("custom_blocks needs the scores as variables; use latent=True.")
        return Submodel(
            self._prepared,
            self._structure,
            checked(priors, Priors()),
            check_flag("latent", latent),
            tuple(sorted(custom)),
        )

    def to_pymc(self, *, latent: bool = False, priors: Priors | None = None) -> pm.Model:
        """A plain PyMC model of the preprocessed data.

        Parameters
        ----------
        latent : bool, default False
            False integrates the scores out, and observes one density for each subject. True gives
            the generative form, with the scores as variables; it has no maximum under flat priors,
            so sample it and do not optimise it.
        priors : Priors, optional
            Flat by default.
        """
        with pm.Model(model=None) as model:
            declared = declaring.declare(self._prepared, self._structure, checked(priors, FLAT))
            if check_flag("latent", latent):
                generate(declared)
            else:
                marginal.observe_marginal(declared)
        return model

    def _start(self, init: Any, n_starts: int | None) -> str | Parameters | None:
        if (n_starts or 1) > 1 and init not in (None, "random"):
            raise ValueError(
                "n_starts needs the default init or init='random'; the rest are fixed."
            )
        if not isinstance(init, Fit):
            if init is not None:
                check_choice("init, unless an earlier fit,", init, NAMED)
            return init  # type: ignore[no-any-return]
        return self._parameters_of(init)

    def _parameters_of(self, fit: Fit) -> Parameters:
        return parameters_for(fit._state, self._structure, self._prepared.preprocessing)

    def _target(self, priors: Priors | None) -> Target:
        return Target(self._prepared, self._structure, checked(priors, Priors()))

    def _summary(self) -> Summary:
        structure, prepared = self._structure, self._prepared
        table = [["block", "subjects", "features", "components", "noise model"]]
        for k, name in enumerate(structure.names):
            table.append(
                [
                    str(name),
                    f"{prepared.statistics.block_sizes[k]:,}",
                    f"{prepared.preprocessing.n_features[k]:,}",
                    str(structure.mask[k].sum()),
                    "isotropic" if prepared.isotropic[k] else "diagonal",
                ]
            )
        ranks = ", ".join(f"{group.label} {group.rank}" for group in structure.groups) or "none"
        facts = [f"{count(prepared.statistics.n_subjects, 'subject')}; ranks: {ranks}"]
        return Summary("ProJIVE model, ready to fit() or sample()", facts, table)
