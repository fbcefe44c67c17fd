"""What a fit and a posterior both offer."""

import os
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.checks import predictive
from pmjive.components.structure import Structure, block_position
from pmjive.data.new_subjects import by_position, new_cohort, warn_of_codes
from pmjive.data.preprocessing.limits import GivenLimits
from pmjive.data.reading.levels import as_given
from pmjive.data.reading.tables import named_blocks
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.history import with_history
from pmjive.estimates import doubts, outcome, prediction
from pmjive.estimates.labels import by_block, labelled, loadings_by_block, with_components
from pmjive.estimates.records import FitRecord
from pmjive.estimates.state import State
from pmjive.model import refusals
from pmjive.results import cohorts, effects, outcomes, screening, tables
from pmjive.screening.held_out import HeldOut
from pmjive.storage import files
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import (
    DataWarning,
    NoMeaning,
    check_choice,
    check_flag,
    check_fraction,
    check_integer,
    generator,
    listing,
    warn,
)
from pmjive.support.types import BlockName, Seed


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed):
    """A result never changes: each of its arrays is handed out as a copy."""

    _state: State
    _record: Any

    @property
    def blocks(self) -> tuple[BlockName, ...]:
        """The blocks' names."""
        return self._state.structure.names

    @property
    def joint_rank(self) -> int:
        """The number of components that all blocks share."""
        return self._state.structure.joint_rank

    @property
    def individual_ranks(self) -> dict[BlockName, int]:
        """The number of each block's own components."""
        return self._state.structure.individual_ranks

    @property
    def partial_ranks(self) -> dict[tuple[BlockName, ...], int]:
        """The number of components shared by just some blocks."""
        return self._state.structure.partial_ranks

    @property
    def ranks(self) -> dict[str, Any]:
        """The three rank arguments, for ``ProJIVE(blocks, **ranks)``."""
        return self._state.structure.arguments

    @property
    def n_subjects(self) -> int:
        """The number of subjects with any data."""
        return self._state.n_subjects

    @property
    def loadings(self) -> dict[BlockName, xr.DataArray]:
        """By block, (feature, component), the components that load on it; preprocessed scale."""
        state = self._state
        return loadings_by_block(state.parameters.loadings, state.structure, state.preprocessing)

    @property
    def noise_variance(self) -> dict[BlockName, xr.DataArray]:
        """By block, (feature), under any noise model; preprocessed scale.

        With `person` it is all that the components leave, whether or not that lasts in a person.
        """
        return self._by_feature(self._state.parameters.noise, "noise_variance")

    @property
    def mean(self) -> dict[BlockName, xr.DataArray]:
        """By block, (feature), the preprocessed features' mean; zero unless cells are missing."""
        return self._by_feature(self._state.parameters.mean, "mean")

    @property
    def scores(self) -> xr.DataArray:
        """A fit's conditional means or a posterior's draws, (subject, component)."""
        return self._by_subject("scores")

    @property
    def scores_sd(self) -> xr.DataArray:
        """The scores' standard deviation given the data and parameters, (subject, component)."""
        return self._by_subject("scores_sd")

    @property
    def variance_explained(self) -> xr.DataArray:
        """Share of each block's model-implied variance, (block, component); noise is the rest."""
        state = self._state
        shares = state.parameters.variance_shares(state.preprocessing.slices)
        return with_components(shares, state.structure, "variance_explained", block=self.blocks)

    @property
    def variance_by_level(self) -> xr.DataArray:
        """Each component's shares of variance, (component, level), in a model with `person`.

        The levels are what is stable in a "person", what is a person's own "change" over time, and
        what belongs to one "visit".
        """
        self._need_argument("variance_by_level", "person")
        return cohorts.variance_by_level(self._state)

    @property
    def effects(self) -> xr.Dataset:
        """The predictors' effects on the scores.

        An effect is in standard deviations of the component given the predictors, for one unit of
        the predictor, or against its first level. With `time`, a term is the effect at baseline,
        and ``"term:time"`` that on the change in one unit of time.

        Returns
        -------
        Dataset
            `estimate`, `sd` and `p_value`, (term, component). `group_p_value`, (term, group), tests
            all of a group's components at once, and does not depend on their rotation. `explained`,
            (component), is the predictors' share of its variance. No p-value is corrected for the
            number of tests. A posterior gives its draws' means and spreads, and the p-values of a
            normal distribution with those.
        """
        return effects.on_scores(self._state)

    @property
    def feature_effects(self) -> dict[BlockName, xr.Dataset]:
        """By block, the predictors' effects on each feature: `estimate` and `sd`, (term, feature).

        They are in the feature's own units, or on the scale of its linear predictor. Each is the
        effect through the scores plus a direct effect, which a learnt prior shrinks. A variational
        fit also shrinks the former where three or more components load on the same blocks. Maximum
        likelihood has no direct effects, and shrinks nothing.
        """
        return effects.on_features(self._state)

    @property
    def outcome_sources(self) -> xr.DataArray:
        """Where the outcome's explained part lies, (group), as shares that sum to 1.

        The groups of components come first, then single "features" beyond the components, and the
        "covariates". It says nothing of how much is explained, which `cross_validate` does.
        """
        return outcomes.sources(self._state)

    @property
    def availability(self) -> xr.DataArray:
        """The share of each block's features that a subject has, (subject, block)."""
        subjects = self._state.need_subjects("availability")
        return labelled(
            subjects.availability, "availability", subject=subjects.labels, block=self.blocks
        )

    @property
    def preprocessing(self) -> dict[BlockName, xr.Dataset]:
        """By block, the terms of ``(x - intercept - covariates @ coefficients) / scale``.

        Each Dataset covers all of the block's features; `kept` is False for those set aside.
        """
        return by_block(self._state.structure, partial(tables.preprocessing, self._state))

    @property
    def family_parameters(self) -> dict[BlockName, xr.Dataset]:
        """For each block that is not Gaussian: `intercept`, `coefficients` and the family's own.

        The linear predictor is ``intercept + covariates @ coefficients + scores @ loadings``, plus
        the logarithm of any exposure. A posterior gives means; its draws are in `other_variables`.
        """
        state = self._state
        return {self.blocks[k]: tables.family(state, k) for k in state.preprocessing.codings}

    def active_ranks(self, *, threshold: float = 0.002) -> dict[str, Any]:
        """Count components by the blocks in which they are switched on, as after the ARD prior.

        Parameters
        ----------
        threshold : float
            A component is on in a block where it explains more than this share of the variance
            (for a posterior, at the median).

        Returns
        -------
        dict
            The three rank arguments, for ``ProJIVE(blocks, **ranks)``.
        """
        shares = self._state.parameters.flat().variance_shares(self._state.preprocessing.slices)
        active = np.median(shares, axis=0) > check_fraction("threshold", threshold)
        patterns = [tuple(np.flatnonzero(column).tolist()) for column in active.T if column.any()]
        active_structure = Structure.from_ranks(
            self.blocks, {each: patterns.count(each) for each in patterns}
        )
        return active_structure.arguments

    def covariance(
        self, a: BlockName, b: BlockName, *, features: Mapping[Any, Any] | None = None
    ) -> xr.DataArray:
        """The covariance that the model implies between two blocks' features.

        It is on the preprocessed scale, as the loadings are, and on the scale of the linear
        predictor for other families. It leaves out what the design and the predictors explain,
        and does not depend on how the components are oriented.

        Parameters
        ----------
        a, b : str or int
            The blocks. If they are the same, a Gaussian block's noise is on the diagonal.
        features : dict, optional
            By block, the features to keep. A posterior has a matrix for every draw.

        Returns
        -------
        DataArray
            Along ``feature_<a>`` and ``feature_<b>``, or ``other_feature_<a>`` for the same block.
        """
        self._need_gaussian("covariance", [])
        blocks = block_position(a, self.blocks, "a"), block_position(b, self.blocks, "b")
        return tables.covariance(self._state, blocks, {} if features is None else features)

    def transform(
        self,
        blocks: Any,
        *,
        covariates: pd.DataFrame | None = None,
        predictors: pd.DataFrame | None = None,
        exposure: Any = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """Score new subjects from any subset of the blocks.

        Parameters
        ----------
        blocks : dict
            As for `ProJIVE`, in the user's units. Cells may be missing; columns match by name.
        covariates, predictors : DataFrame, optional
            These subjects', if the model had any.
        exposure : dict, optional
            These subjects' exposures, for count blocks that were given some.
        person, time, site : optional
            These rows', if the model had them. A person's rows inform each other, and so do that
            person's other visits in the fit. The effects of a new site are learnt from its rows
            here, so give those together.
        lower_limits, upper_limits : dict, optional
            These subjects', as for `ProJIVE`. A block that is left out has the model's, and NaN
            gives it none.

        Returns
        -------
        Dataset
            `estimate` and `sd`, (subject, component). A posterior's average over its draws, so its
            `sd` includes the uncertainty of the parameters.
        """
        state = self._state
        visits = {"person": person, "time": time, "site": site}
        limits = GivenLimits(lower_limits, upper_limits)
        cohort = self._new(
            blocks, covariates, "transform", None, exposure, visits, predictors, limits
        )
        moments = prediction.scores(state, with_history(cohort, state.cohort))[:2]
        mean, sd = (x[: len(cohort.subjects)] for x in moments)
        return xr.Dataset(
            {
                name: with_components(values, state.structure, subject=cohort.subjects)
                for name, values in (("estimate", mean), ("sd", sd))
            }
        )

    def predict(
        self,
        blocks: Any,
        target: BlockName,
        *,
        covariates: pd.DataFrame | None = None,
        predictors: pd.DataFrame | None = None,
        exposure: Any = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """Predict one block from the others, in the user's units.

        Parameters
        ----------
        blocks, covariates, predictors, exposure, person, time, site, lower_limits, upper_limits
            As for `transform`. If `blocks` holds the target, that entry is not read. Counts are
            predicted at the target's exposure if one is given, and else at the typical one.
        target : str or int
            The block to predict.

        Returns
        -------
        Dataset
            `estimate` and `sd`, (subject, feature). `sd` includes the noise, so it describes a new
            measurement. A constant feature has `sd` 0, and one never observed is NaN.
        """
        k = block_position(target, self.blocks, "target")
        visits = {"person": person, "time": time, "site": site}
        limits = GivenLimits(lower_limits, upper_limits)
        cohort = self._new(blocks, covariates, "predict", k, exposure, visits, predictors, limits)
        return tables.cells(self._state, cohort, k, with_history(cohort, self._state.cohort))

    def predict_outcome(
        self,
        blocks: Any,
        times: Any = None,
        *,
        covariates: pd.DataFrame | None = None,
        predictors: pd.DataFrame | None = None,
        exposure: Any = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """Predict the outcome from any subset of the blocks.

        A row's prediction uses that person's visits up to its own time, and no later one.

        Parameters
        ----------
        blocks, covariates, predictors, exposure, person, time, site, lower_limits, upper_limits
            As for `transform`.
        times : list, optional
            For a survival outcome, the times at which to give the chance of no event so far. They
            run from where the outcome's did, and the chance is 1 up to the row's own visit.

        Returns
        -------
        Dataset
            By `subject`. For a number, `estimate` and `sd`, which includes the noise. For classes,
            `probability` (subject, level). For survival, `risk`, the logarithm of the relative
            hazard, so that higher is sooner; and with `times`, `survival` (subject, time).
        """
        state = self._state
        visits = {"person": person, "time": time, "site": site}
        limits = GivenLimits(lower_limits, upper_limits)
        state.need_outcome("predict_outcome")
        labels, numbers = outcomes.checked_times(state, times)
        cohort = self._new(
            blocks, covariates, "predict_outcome", None, exposure, visits, predictors, limits
        )
        arrays = outcome.predicted(state, with_history(cohort, state.cohort), numbers)
        return outcomes.dataset(state, arrays, cohort.subjects, labels)

    def forecast(
        self, times: Any, target: BlockName | None = None, *, predictors: pd.DataFrame | None = None
    ) -> xr.Dataset:
        """Predict each fitted person's visit at these times, from all of that person's data.

        The visit is taken to have the site, the covariates and the predictors of the person's last
        one, and counts the typical exposure. A column that runs with time, such as age, runs on.
        For other values, `predict` rows that have them.

        Parameters
        ----------
        times : one time, or a list
            Of the same kind and in the same unit as the model's `time`.
        target : str or int, optional
            A block, in the user's units. By default the scores, which leave out everyone's trend.
        predictors : DataFrame, optional
            By person, their values at those visits. The earlier visits keep their own.

        Returns
        -------
        Dataset
            `estimate` and `sd`, (person, time, feature) or (person, time, component). `sd` includes
            what belongs to that visit alone.
        """
        self._need_argument("forecast", "time")
        k = None if target is None else block_position(target, self.blocks, "target")
        cohort = self._own("forecast", [] if k is None else [k])
        return cohorts.forecast(self._state, cohort, times, k, predictors)

    def reconstruct(self, block: BlockName) -> xr.Dataset:
        """A new measurement of each of the fitted subjects' cells, given all of their data.

        Returns `estimate` and `sd` as `predict` does, for observed and missing cells alike.
        """
        k = block_position(block, self.blocks, "block")
        return tables.cells(self._state, self._own("reconstruct", [k]), k)

    def log_density(
        self,
        values: Mapping[Any, Any],
        *,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
    ) -> dict[BlockName, pd.DataFrame]:
        """The log density, or probability, of values under the prediction of `reconstruct`.

        Parameters
        ----------
        values : dict
            By block, values for fitted subjects in the user's units, such as cells that were
            hidden from the fit. A Gaussian block's prediction is taken as normal.
        lower_limits, upper_limits : dict, optional
            Those of the `values`; by default the model's. A value at or beyond its limit gets the
            log probability of being so.

        Returns
        -------
        dict of DataFrame
            For all fitted subjects; NaN where no value is given, or a feature was set aside.
        """
        given = {
            block_position(x, self.blocks, "values"): v for x, v in named_blocks(values).items()
        }
        cohort = self._own("log_density", list(given))
        limits = GivenLimits(lower_limits, upper_limits)
        return tables.log_densities(self._state, cohort, given, limits)

    def subject_log_likelihood(
        self,
        blocks: Any = None,
        *,
        covariates: pd.DataFrame | None = None,
        predictors: pd.DataFrame | None = None,
        site: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
    ) -> xr.DataArray:
        """Each subject's log density of its observed cells, on the preprocessed scale.

        Takes new subjects as `transform` does, or by default the fitted ones. For a posterior it
        is the logarithm of the density averaged over the draws.
        """
        state = self._state
        what = "subject_log_likelihood"
        if blocks is None or state.reweighted or not state.preprocessing.integrable:
            self._need_densities(what)
        if blocks is not None:
            limits = GivenLimits(lower_limits, upper_limits)
            cohort = self._new(
                blocks, covariates, what, None, None, {"site": site}, predictors, limits
            )
            if cohort.n_sites > len(state.site_sizes):
                new = cohort.need_visits().sites[len(state.site_sizes) :]
                raise ValueError(
                    f"{what} needs sites of the fit, whose effects are known; got {listing(new)}. "
                    "For a new site, use predict."
                )
            values = prediction.scores(state, cohort, density=True)[2]
            return labelled(values, "log_likelihood", subject=cohort.subjects)
        for name, given in {
            "covariates": covariates,
            "predictors": predictors,
            "sites": site,
            "lower_limits": lower_limits,
            "upper_limits": upper_limits,
        }.items():
            if given is not None:
                warn(f"{name} go with blocks; the fitted subjects keep their own.", DataWarning)
        subjects = state.need_subjects(what)
        labels = subjects.labels
        values = subjects.log_likelihood
        # Files before format 4 have none with sites, and no posterior has them with limits.
        may_lack = state.site_sizes or state.preprocessing.censored
        if may_lack and np.isnan(np.asarray(values)).all():
            values = prediction.scores(state, state.need_cohort(what), density=True)[2]
        if values.ndim > 1:
            draws = values.reshape(-1, len(labels))
            values = np.logaddexp.reduce(draws) - np.log(len(draws))
        return labelled(values, "log_likelihood", subject=labels)

    def impute(self, *, statistic: str = "mean") -> dict[BlockName, pd.DataFrame]:
        """Each block for every subject, with missing and censored cells at their conditional mean.

        In the user's units. Measured cells are unchanged; a feature never observed stays NaN. A
        censored cell's mean lies beyond its limit, unless its feature was set aside.

        Parameters
        ----------
        statistic : {"mean", "sd"}
            "sd" gives each cell's standard deviation instead, which is 0 where it was measured.
        """
        check_choice("statistic", statistic, ("mean", "sd"))
        cohort = self._own("impute", list(range(len(self.blocks))))
        values, sd = prediction.filled(self._state, cohort)
        for k, coding in self._state.preprocessing.codings.items():
            values[:, cohort.slices[k]] = as_given(values[:, cohort.slices[k]], coding)
        if statistic == "sd":
            values = sd
        return by_block(
            self._state.structure, lambda k: tables.frame(values[:, cohort.slices[k]], cohort, k)
        )

    def deviations(
        self,
        blocks: Any = None,
        *,
        given: str = "covariates",
        covariates: pd.DataFrame | None = None,
        predictors: pd.DataFrame | None = None,
        exposure: Any = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
        random_seed: Seed = None,
    ) -> dict[BlockName, xr.DataArray]:
        """A z-score for each cell: how unusual it is. A research tool, and no diagnosis.

        A fitted subject is scored by a fit that has not seen it, so the first call for those fits
        the model five more times.

        Parameters
        ----------
        blocks, covariates, predictors, exposure, person, time, site, lower_limits, upper_limits
            As for `transform`. By default the fitted subjects.
        given : {"covariates", "features"}
            "covariates" is the normative score: unusual for these covariates and predictors, at
            this time and site. "features" is unusual given the subject's other cells too, in all
            blocks and at earlier visits.
        random_seed : int or Generator, optional
            For the randomised quantile residuals of counts, levels and censored cells. Without one
            they are still the same each time.

        Returns
        -------
        dict of DataArray
            By block, (subject, feature); NaN for a missing cell, or a feature that was set aside.
        """
        check_choice("given", given, ("covariates", "features"))
        visits = {"person": person, "time": time, "site": site}
        limits = GivenLimits(lower_limits, upper_limits)
        new = self._new_if_any(
            blocks, covariates, "deviations", exposure, visits, predictors, limits
        )
        folds = partial(self._folds, "deviations")
        rng = generator(random_seed)
        return screening.deviations(self._state, new, folds, given == "features", rng)

    def outliers(
        self,
        blocks: Any = None,
        *,
        covariates: pd.DataFrame | None = None,
        predictors: pd.DataFrame | None = None,
        exposure: Any = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """How unusual each subject's blocks are as a whole, and how much they disagree.

        A p-value is the subject's rank among the fitted ones, each judged by a fit that has not
        seen it. So 5% of the cohort's own subjects are below 0.05, whatever its tails. One that
        lies beyond all of them gets an extrapolated p-value, which serves to order such subjects.
        The arguments are as for `deviations`.

        Returns
        -------
        Dataset
            `p_value`, (subject, block), with the five `feature` that drive it and their `z`, along
            `driver`. `mismatch_p_value`, (subject), with `mismatch_feature` and `mismatch_z`, which
            is given the other blocks. They are NaN for a subject who lacks the blocks.
        """
        visits = {"person": person, "time": time, "site": site}
        limits = GivenLimits(lower_limits, upper_limits)
        new = self._new_if_any(blocks, covariates, "outliers", exposure, visits, predictors, limits)
        return screening.unusual(self._state, new, self._folds("outliers"))

    def harmonize(
        self,
        blocks: Any = None,
        *,
        covariates: pd.DataFrame | None = None,
        predictors: pd.DataFrame | None = None,
        exposure: Any = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        lower_limits: Mapping[Any, Any] | None = None,
        upper_limits: Mapping[Any, Any] | None = None,
        random_seed: Seed = None,
    ) -> dict[BlockName, Any]:
        """The data as if measured at the fit's average site, in the user's units.

        The sites' shifts and scales go, and the effects of covariates, predictors and time stay.
        Missing cells stay missing. Counts and levels are moved by their randomised quantiles, and
        so stay counts and levels. A censored cell is drawn beyond its limit, and then moved. The
        arguments are as for `deviations`; give a new site's rows together.

        Returns
        -------
        dict
            By block, in its own container. A fit that was read from a file gives its own subjects'
            as DataFrames, or as arrays if the blocks had no labels.
        """
        self._need_argument("harmonize", "site")
        visits = {"person": person, "time": time, "site": site}
        limits = GivenLimits(lower_limits, upper_limits)
        new = self._new_if_any(
            blocks, covariates, "harmonize", exposure, visits, predictors, limits
        )
        containers = {} if new is None else by_position(blocks, self.blocks)
        return screening.harmonised(self._state, new, containers, generator(random_seed))

    def predictive_check(
        self,
        *,
        replicates: int = 200,
        statistics: Mapping[str, predictive.Statistic] | None = None,
        keep_replicates: bool = False,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool | None = None,
    ) -> predictive.PredictiveCheck:
        """Compare the data with replicates from the model that have the same missing pattern.

        A posterior replicates from its draws. A maximum-likelihood fit replicates from its
        estimates and refits each time (a parametric bootstrap); a penalised fit, or one with sites,
        predictors or censored values, is not refitted. A variational fit replicates from its
        posterior, and judges any family by its randomised quantile residuals. A censored cell's
        residual is drawn beyond its limit, and the replicates are censored at the same limits.

        Parameters
        ----------
        replicates : int
            At least 40.
        statistics : dict, optional
            Your own, by name. Each takes a dict of DataFrames in the user's units and returns a
            number, and is tested in both tails.
        keep_replicates : bool, default False
            Keep the replicated data, which takes `replicates` times the data's memory.
        random_seed : int or Generator, optional
            Without one the check is still deterministic.
        n_jobs : int, optional
            As in joblib; the result does not depend on it.
        progressbar : bool, optional
        """
        self._need_gaussian("predictive_check")
        return predictive.predictive_check(
            self._state,
            refit=self._is_maximum and self._state.preprocessing.is_removed,
            n_replicates=check_integer("replicates", replicates, 40),
            statistics={} if statistics is None else statistics,
            keep=check_flag("keep_replicates", keep_replicates),
            rng=generator(random_seed),
            n_jobs=n_jobs,
            progressbar=progressbar,
        )

    def save(self, path: str | os.PathLike[str], *, include_subjects: bool = True) -> None:
        """Write one netCDF file, which `pmjive.load` and plain xarray open.

        An existing file is replaced only once the new one is whole.

        Parameters
        ----------
        path : str or Path
        include_subjects : bool, default True
            The file holds the subjects' labels, **measurements**, design and scores. Pass
            False to leave all of these out; `transform` and `predict` still work.
        """
        check_flag("include_subjects", include_subjects)
        files.write(path, self._state, self._record, include_subjects)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether its solver or its chains did."""

    @abstractmethod
    def summary(self) -> Summary:
        """What is printed for this result, as text or, in a notebook, as HTML."""

    def _summary(self) -> Summary:
        return self.summary()

    @property
    def _is_maximum(self) -> bool:
        """Whether it is a fit by maximum likelihood."""
        is_unpenalised = isinstance(self._record, FitRecord) and self._record.log_prior is None
        return is_unpenalised and not self._state.posterior.variational

    def _folds(self, what: str) -> HeldOut:
        """The fits without each fold, which are made once."""
        if "_held_out" not in vars(self):
            self._need_gaussian(what)
            vars(self)["_held_out"] = HeldOut.of(self._state, self._is_maximum, what)
        held_out: HeldOut = vars(self)["_held_out"]
        return held_out

    def _new_if_any(
        self,
        blocks: Any,
        covariates: Any,
        what: str,
        exposure: Any,
        visits: Mapping[str, Any],
        predictors: Any,
        limits: GivenLimits,
    ) -> Cohort | None:
        """None for the fitted subjects, whose design is known."""
        if blocks is not None:
            return self._new(blocks, covariates, what, None, exposure, visits, predictors, limits)
        design = {
            "covariates": covariates,
            "predictors": predictors,
            "exposure": exposure,
            **visits,
            "lower_limits": limits.lower,
            "upper_limits": limits.upper,
        }
        for name in (name for name, given in design.items() if given is not None):
            raise ValueError(
                f"{name}= goes with new subjects' blocks; give those, or leave it out."
            )
        self._own(what, [])
        return None

    def _by_subject(self, name: str) -> xr.DataArray:
        subjects = self._state.need_subjects(name)
        values = getattr(subjects, name)
        return with_components(values, self._state.structure, name, subject=subjects.labels)

    def _by_feature(self, values: Any, name: str) -> dict[BlockName, xr.DataArray]:
        steps = self._state.preprocessing
        return by_block(
            self._state.structure,
            lambda k: labelled(values[..., steps.slices[k]], name, feature=steps.features[k]),
        )

    def _own(self, what: str, predicting: list[int]) -> Cohort:
        self._need_gaussian(what)
        cohort = self._state.need_cohort(what)
        doubts.warn_of_unseen(self._state, cohort.design, predicting)
        return cohort

    def _new(
        self,
        blocks: Any,
        covariates: Any,
        what: str,
        target: int | None = None,
        exposure: Any = None,
        visits: Mapping[str, Any] | None = None,
        predictors: Any = None,
        limits: GivenLimits | None = None,
    ) -> Cohort:
        steps = self._state.preprocessing
        cohort = new_cohort(blocks, covariates, steps, target, exposure, visits, predictors, limits)
        used = [k for k, matrix in enumerate(cohort.matrices) if matrix is not None or k == target]
        self._need_gaussian(what, used)
        state = self._state
        warn_of_codes(cohort, state.preprocessing, state.parameters.spread())
        doubts.warn_of_unseen(state, cohort.design, [] if target is None else [target], used)
        return cohort

    def _need_argument(self, what: str, name: str) -> None:
        if name not in self._state.preprocessing.design.arguments:
            needed = "person= and time=" if name == "time" else f"{name}="
            raise NoMeaning(
                f"{what} needs a model with {needed}; give ProJIVE that, and fit again."
            )

    def _need_densities(self, what: str) -> None:
        if self._state.reweighted:
            raise ValueError(
                f"{what} integrates the scores out under their usual prior, and your own prior "
                "or a Potential of yours has changed that. Work it out from the draws, by your "
                "own model."
            )
        self._need_gaussian(what)
        refusals.SUBJECT_DENSITY.check(self._state.preprocessing, what)
        if not self._state.has_densities:
            raise ValueError(
                f"{what} needs draws that an earlier pmjive did not save with this posterior. "
                "Sample it again."
            )

    def _need_gaussian(self, what: str, used: list[int] | None = None) -> None:
        custom = [self.blocks[k] for k in self._state.custom if used is None or k in used]
        if custom:
            raise ValueError(
                f"{what} assumes Gaussian noise, but you gave {listing(custom)} a likelihood of "
                "your own. Leave that block out, or use PyMC's predictive sampling on your model."
            )
        if self._state.reweighted:
            warn(
                f"{what} gives the scores their usual prior, and so leaves out your Potential on "
                "them, or your own prior. For results under your whole model, use PyMC's "
                "predictive sampling on it.",
                DataWarning,
            )
