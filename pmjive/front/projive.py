"""`ProJIVE`, the front of the library."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pymc as pm

from pmjive.components.structure import Structure, block_position
from pmjive.data.prepare import model_blocks, prepare
from pmjive.data.preprocessing.limits import GivenLimits
from pmjive.front import sampling
from pmjive.front.fitting import FitRequest
from pmjive.front.problem import Problem, warn_of
from pmjive.front.submodel import Submodel
from pmjive.model import marginal, refusals
from pmjive.model import variables as declaring
from pmjive.model.families import standard
from pmjive.model.generative import generate
from pmjive.model.priors import Priors, checked
from pmjive.results import describe
from pmjive.results.fit import Fit
from pmjive.results.posterior import Posterior
from pmjive.results.sampling import settings as gibbs_settings
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import (
    as_labels,
    check_choice,
    check_flag,
    check_integer,
    generator,
    quote,
    recording,
)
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
    joint_rank, individual_ranks : int, and int or dict, optional
        The number of components that all blocks share, and of each block's own; each may be 0.
        Give both, or neither to have the ranks and the sharing learnt from the data.
    partial_ranks : dict, optional
        Components shared by just some blocks, as in ``{("a", "b"): 1}``.
    max_rank : int, optional
        At most this many components in all, where the ranks are learnt.
    noise : {"isotropic", "diagonal", "pooled"} or dict, optional
        One noise variance for a block, one for each feature, or one for each feature that is
        drawn towards its block's. By default pooled, but isotropic if ranks are given for
        the blocks and covariates alone.
    family : str, Family or dict
        "gaussian", "t", "bernoulli", "poisson", "negativebinomial", "ordinal" or your own, for
        every block; or a dict for those that are not Gaussian.
    exposure : dict, optional
        For count blocks, a Series by subject such as sequencing depth, or "total" for row sums.
    scale : bool, default False
        Scale each feature to unit variance (``ddof=1``). Gaussian features are always centred;
        binary, count and ordinal ones are left as they are.
    covariates : DataFrame, optional
        Numeric and categorical columns to regress out of every feature, before scaling. In a
        block that is not Gaussian they enter the linear predictor instead.
    smooth : str or list, optional
        Numeric columns of `covariates`, such as age, whose effect may bend: each gets a natural
        cubic spline with up to five knots.
    predictors : DataFrame, optional
        Numeric and categorical columns whose effects are wanted, such as diagnosis or treatment.
        The scores' mean is a regression on them, and with `time` so is their rate of change. See
        `Fit.effects` and `Fit.feature_effects`.
    person : Series, array or level name, optional
        Whose each row is, where rows are visits, replicates or the members of a family. Scores and
        residuals then have a part that is stable in a person.
    time : Series, array or level name, optional
        Each visit's time: numbers in any unit, dates or durations. It needs `person`, and adds
        everyone's trend and each person's own change.
    site : Series, array or level name, optional
        Each row's site, batch or study. Every feature gets an effect for each, drawn towards zero,
        and every Gaussian block a noise scale.
    outcome : Series, array or Survival, optional
        What to predict: a number; classes, as text, booleans, a categorical or numbers with two
        values; an ordered categorical; or a `Survival` time. It may be missing for some subjects,
        and with `person` it may be indexed by person.
    lower_limits, upper_limits : dict, optional
        For Gaussian blocks, limits of detection or ceilings, in the block's units: a number, a
        Series by feature or a DataFrame by cell, with NaN for none. A value at or beyond its limit
        says only that, as in `pm.Censored`. For text such as "<0.5", see `parse_limits`.

    Examples
    --------
    >>> import pmjive as pj
    >>> data = pj.simulate(200, {"a": 8, "b": 12}, joint_rank=1, individual_ranks=2, random_seed=0)
    >>> pj.ProJIVE(data.blocks, scale=True).fit().joint_rank
    1
    >>> paper = pj.ProJIVE(data.blocks, joint_rank=1, individual_ranks=2).fit()
    >>> paper.loadings["a"].sizes["component"], paper.converged
    (3, True)
    """

    def __init__(
        self,
        blocks: Any,
        *,
        joint_rank: int | None = None,
        individual_ranks: int | Mapping[Any, int] | Sequence[int] | None = None,
        partial_ranks: Mapping[Any, int] | None = None,
        max_rank: int | None = None,
        noise: str | Mapping[Any, str] | None = None,
        family: Any = "gaussian",
        exposure: Any = None,
        scale: bool = False,
        covariates: pd.DataFrame | None = None,
        smooth: Any = None,
        predictors: pd.DataFrame | None = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        outcome: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
    ) -> None:
        design = {"person": person, "time": time, "site": site}
        extensions = *design.values(), predictors, outcome
        paper = joint_rank is not None and all(x is None for x in extensions)
        named = model_blocks(blocks)
        given = _given(list(named), joint_rank, individual_ranks, partial_ranks, max_rank)
        with recording() as cautions:
            prepared = prepare(
                named,
                rank=given.rank if given else 10,
                noise=("isotropic" if paper else "pooled") if noise is None else noise,
                scale=scale,
                covariates=covariates,
                smooth=smooth,
                families=standard.read(family, list(named)),
                exposure=exposure,
                design=design,
                outcome=outcome,
                predictors=predictors,
                given_limits=GivenLimits(lower_limits, upper_limits),
            )
        prepared = replace(prepared, cohort=replace(prepared.cohort, cautions=tuple(cautions)))
        prepared.check_fits(given or Structure.from_ranks(prepared.names, {}))
        self._problem = Problem(prepared, given, max_rank)

    @property
    def blocks(self) -> tuple[BlockName, ...]:
        """The blocks' names."""
        return self._problem.prepared.names

    def fit(
        self,
        method: str | None = None,
        *,
        init: str | Fit | None = None,
        n_starts: int | None = None,
        tol: float | None = None,
        max_iter: int = 10_000,
        accelerate: bool = True,
        priors: Priors | None = None,
        sparse: bool = False,
        random_seed: Seed = None,
        progressbar: bool | None = None,
    ) -> Fit:
        """Fit the model: by variational inference, by maximum likelihood, or with a penalty.

        Parameters
        ----------
        method : {"variational", "map", "em"}, optional
            "variational" learns the priors, and the ranks if none are given. "map" is
            `pm.find_MAP` on the marginal model and "em" is the EM: both reach the same maximum of
            the likelihood, at ranks that are first learnt if need be. The default is "map" for
            given ranks and Gaussian noise that is not pooled, without `person`, `site`,
            `predictors`, `outcome` or censored values; and otherwise "variational".
        init : {"ajive", "cholesky", "random"} or Fit, optional
            One of the paper's starts, or an earlier fit with the same features and ranks. By
            default the EM screens starts of several kinds and `method` finishes the best. A
            variational fit can only continue an earlier one.
        n_starts : int, optional
            How many default or random starts to try. By default more are added while they
            disagree.
        tol : float, optional
            Stop when the log-likelihood can gain no more than about this much: 1e-7 by default.
            For a variational fit, the bound's gain in an iteration; by default 0.003, and more
            for large data.
        max_iter : int
            The most iterations for any one start.
        accelerate : bool, default True
            False makes the EM the paper's plain iteration.
        priors : Priors, optional
            With "map", maximise the posterior density instead. With "variational", approximate the
            posterior under these priors and not under learnt ones. The default method is then "map"
            where the model allows it.
        sparse : bool, default False
            Learn which loadings are zero, in a variational fit.
        random_seed : int or Generator, optional
            For the random starts, and for the random signs of the test of sharing where ranks are
            learnt. Without one the fit is still deterministic.
        progressbar : bool, optional
            By default a bar appears, in a terminal or notebook, once a fit has taken two seconds.

        Warns
        -----
        ConvergenceWarning
            If the fit has not converged; it is still returned, with ``converged=False``.
        NoiseFloorWarning
            If a noise variance fell to its floor.
        """
        fit = FitRequest(
            method,
            init,
            n_starts,
            tol,
            max_iter,
            accelerate,
            priors,
            sparse,
            random_seed,
            progressbar,
        ).run(self._problem)
        warn_of(fit)
        return fit

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 500,
        chains: int = 4,
        sampler: str = "nuts",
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

        With a family that is not Gaussian, censored values, `person`, `site`, `predictors` or
        `outcome`, it samples the latent model, scores and all, which is slower.

        The draws are aligned group by group: by rotation where the prior is
        rotation-invariant, and otherwise by sign and permutation.

        Parameters
        ----------
        draws, tune, chains : int
            As in PyMC.
        sampler : {"nuts", "gibbs"}
            "gibbs" is the sampler of `Fit.sample`, which is far faster on all but small models.
            It takes no `target_accept`, `nuts_sampler` or `backend`.
        priors : Priors, optional
            By default weakly informative and scaled to the data; pooled noise has a learnt prior.
            A model with censored values, `person`, `site`, `predictors` or `outcome` has by
            default the priors that `fit` learns.
        init : Fit, optional
            Where to start; by default near the model's own fit.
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
            If `Posterior.r_hat` is above 1.01 or `Posterior.ess` below 400, or after any
            divergence. The posterior is still returned, with ``converged=False``.
        """
        if not isinstance(init, Fit | None):
            raise TypeError(f"init must be an earlier fit; got {init!r}.")
        check_choice("sampler", sampler, ("nuts", "gibbs"))
        rng = generator(random_seed, default=None)
        of_nuts = {"target_accept": target_accept, "nuts_sampler": nuts_sampler, "backend": backend}
        if sampler == "gibbs":
            for name in (name for name, given in of_nuts.items() if given is not None):
                raise ValueError(f"{name} belongs to NUTS; leave it out, or leave out sampler=.")
            settings = gibbs_settings(draws, tune, chains, 1, cores)
            return sampling.by_gibbs(
                self._problem, checked(priors), init, settings, rng, progressbar
            )
        options = {"draws": draws, "tune": tune, "n_chains": chains, "cores": cores} | of_nuts
        return sampling.sample(self._problem, checked(priors), init, options, rng, progressbar)

    def build(
        self,
        *,
        latent: bool = True,
        priors: Priors | None = None,
        scores: Any = None,
        custom_blocks: Collection[BlockName] = (),
    ) -> Submodel:
        """Add ProJIVE to the `pm.Model` that is open, so that you can extend it.

        Parameters
        ----------
        latent : bool, default True
            As for `to_pymc`; the scores exist as variables only in the latent form.
        priors : Priors, optional
            By default weakly informative, as for `sample`.
        scores : function or dict, optional
            Your own prior on the scores, for every group or in a dict by group. It is a function
            ``(name, dims)`` that makes a PyMC variable, as in `Priors`; the dims are the subjects
            and the group's components. Groups that you leave out are then standard normal. It needs
            the latent form, and a model without `person` or `predictors`.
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
        for k in custom & set(self._problem.prepared.preprocessing.censored):
            raise ValueError(
                f"Block {quote(self.blocks[k])} has censored values, of which your own likelihood "
                "would know nothing. Leave its limits out, and use pm.Censored there."
            )
        if custom and not latent:
            raise ValueError("custom_blocks needs the scores as variables; use latent=True.")
        if scores is not None:
            if not latent:
                raise ValueError("scores= needs the scores as variables; use latent=True.")
            refusals.OWN_SCORE_PRIOR.check(self._problem.prepared.preprocessing, "scores=")
        if not check_flag("latent", latent):
            refusals.MARGINAL_MODEL.check(
                self._problem.prepared.preprocessing, "The marginal model"
            )
        chosen = self._problem.priors(checked(priors))
        return Submodel(self._problem, chosen, latent, tuple(sorted(custom)), scores)

    def to_pymc(self, *, latent: bool = False, priors: Priors | None = None) -> pm.Model:
        """A plain PyMC model of the preprocessed data.

        Parameters
        ----------
        latent : bool, default False
            False integrates the scores out, and observes one density for each subject. True gives
            the generative form, with the scores as variables; it has no maximum under flat priors,
            so sample it and do not optimise it.
        priors : Priors, optional
            Flat by default. With censored values, `person`, `site`, `predictors` or `outcome`, the
            generative form has by default the priors that `fit` learns. The sites' noise scales and
            the outcome's priors are those of `fit` in either form.
        """
        problem = self._problem
        if not check_flag("latent", latent):
            refusals.MARGINAL_MODEL.check(problem.prepared.preprocessing, "The marginal model")
        flat = priors is None and not (latent and problem.prepared.extensions)
        structure = problem.structure()
        chosen = problem.flat_priors() if flat else problem.priors(checked(priors))
        with pm.Model(model=None) as model:
            declared = declaring.declare(problem.prepared, structure, chosen)
            (generate if latent else marginal.observe_marginal)(declared)
        return model

    def _summary(self) -> Summary:
        return describe.model(self._problem.prepared, self._problem.given)


def _given(
    names: list[BlockName], joint: Any, individual: Any, partial: Any, max_rank: Any
) -> Structure | None:
    if joint is None and individual is None and partial is None:
        if max_rank is not None:
            check_integer("max_rank", max_rank, 0)
        return None
    if joint is None or individual is None:
        raise ValueError(
            "Give both joint_rank and individual_ranks, or no ranks at all to have them learnt; "
            f"{'joint_rank' if joint is None else 'individual_ranks'} is missing."
        )
    if max_rank is not None:
        raise ValueError("max_rank limits ranks that are learnt; leave it out, or the ranks.")
    return Structure.from_arguments(names, joint, individual, partial)
