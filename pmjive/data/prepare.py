"""The validation boundary: from what users give to what solvers take."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pmjive.components.structure import Structure, noise_models
from pmjive.data import cautions, outcomes
from pmjive.data.preprocessing import confounding, designs, learning, limits, tobit
from pmjive.data.preprocessing import exposure as exposures
from pmjive.data.preprocessing import predictors as predicting
from pmjive.data.preprocessing.covariates import Covariate, design_matrix, learn_encoding
from pmjive.data.preprocessing.design import Role
from pmjive.data.preprocessing.steps import Preprocessing, Regression
from pmjive.data.reading import codes, hints, levels
from pmjive.data.reading.tables import COPIED_CELLS, Table, dense, is_lazy, named_blocks, read_table
from pmjive.data.statistics.gathering import gather
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import AnyStatistics
from pmjive.data.subjects.cohort import Cohort, Originals
from pmjive.data.subjects.joining import check_connected, join
from pmjive.data.subjects.matching import Roster
from pmjive.data.subjects.outside import rows_for_all
from pmjive.support import memory
from pmjive.support.messages import DataWarning, check_flag, count, listing, quote, warn
from pmjive.support.types import Array, BlockName

_log = logging.getLogger("pmjive")

_SAMPLED_CELLS = 2**19
#: The working copies of the cells that a fit with other families makes of the rows that it holds.
FAMILY_COPIES = 7


@dataclass(frozen=True, eq=False)
class Prepared:
    cohort: Cohort
    preprocessing: Preprocessing
    statistics: AnyStatistics
    availability: Array  # (subject, block): the share of the block's features that are observed
    noise: tuple[str, ...] = ()  # each block's model: one of `NOISE_MODELS`, or "family"

    def __post_init__(self) -> None:
        if not self.noise:
            models = tuple("isotropic" if tied else "diagonal" for tied in self.isotropic)
            object.__setattr__(self, "noise", models)

    @property
    def names(self) -> tuple[BlockName, ...]:
        return self.preprocessing.names

    @property
    def isotropic(self) -> tuple[bool, ...]:
        return self.statistics.columns.isotropic

    def values(self) -> Array:
        """Every subject's preprocessed features, NaN where missing."""
        steps = self.preprocessing
        values = steps.forward(*self.cohort.whole()[:2])
        if not steps.design.repeated:
            return values
        visits = self.cohort.need_visits()
        return steps.need_study().once(values, visits, self.cohort.subjects, steps.kept)

    def sides(self) -> Array:
        """For each of the `values`, as in `Limits.sides`."""
        sides = self.cohort.whole().sides()[:, self.preprocessing.kept]
        return np.asarray(sides * ~np.isnan(self.values()))

    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper limit of each of the `values`, preprocessed as those are."""
        return self.preprocessing.forward_limits(self.cohort)

    @property
    def n_terms(self) -> int:
        """How many subjects' worth of variation the means, covariates and predictors use up."""
        design = self.cohort.design
        n_removed = 1 if design.shape[1] == 1 else int(np.linalg.matrix_rank(design))
        return n_removed + len(self.preprocessing.design.positions(Role.PREDICTOR))

    def design_matrix(self) -> Array:
        """(row, column): as the model has it."""
        cohort = self.cohort
        return self.preprocessing.design.matrix(cohort.design, cohort.predictors, cohort.visits)

    @property
    def extensions(self) -> list[str]:
        """Which of the arguments person, time, site, predictors, outcome and limits are at work."""
        steps = self.preprocessing
        others = {
            "predictors": steps.predictors,
            "outcome": steps.outcome,
            "limits": steps.censored,
        }
        return [*steps.design.arguments, *(name for name, given in others.items() if given)]

    @property
    def site_sizes(self) -> tuple[int, ...]:
        """The rows with data at each site."""
        n_sites = self.cohort.n_sites
        measured = self.cohort.site[self.availability.any(axis=1)]
        return tuple(np.bincount(measured, minlength=n_sites)[:n_sites].tolist())

    def block_counts(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The rows that have each block, and the people. What never changes counts once."""
        if not self.preprocessing.design.repeated:
            sizes = tuple(self.statistics.block_sizes.tolist())
            return sizes, sizes
        seen = ~np.isnan(self.values())
        has = [seen[:, part].any(axis=1) for part in self.preprocessing.slices]
        rows = tuple(int(flags.sum()) for flags in has)
        return rows, tuple(len(np.unique(self.cohort.person[flags])) for flags in has)

    def mean_of(self, coefficients: Array, site_effects: Array | None) -> Array:
        """(feature): a Gaussian block's at the average row, given its coefficients on the design.

        Complete features that least squares alone has adjusted have the mean 0 exactly.
        """
        steps = self.preprocessing
        if self.statistics.complete and steps.is_removed:
            return np.zeros(len(coefficients))
        units = steps.design.units(Role.INTERCEPT, Role.COVARIATE)
        average = self.cohort.design.mean(axis=0) / units  # the other terms are centred
        mean: Array = coefficients[:, : len(average)] @ average
        if site_effects is None:
            return mean
        return mean + site_effects @ np.array(self.site_sizes) / sum(self.site_sizes)

    def of_blocks_alone(self) -> "Prepared":
        """As if it had no design but its covariates, and no outcome."""
        steps = replace(self.preprocessing, study=None, outcome=None, predictors=())
        cohort = replace(self.cohort, visits=None, predictors=None)
        return replace(self, preprocessing=steps, cohort=cohort)

    def check_sites(self) -> None:
        """Refuse a block in which the sites' effects would be all there is."""
        visits = self.cohort.visits
        if visits is None or visits.sites.empty:
            return
        for name, has in zip(self.names, self.availability.T > 0, strict=True):
            if len(np.unique(visits.site[has])) == has.sum():
                raise ValueError(
                    f"site= gives each of the {count(int(has.sum()), 'row')} of block "
                    f"{quote(name)} a site of its own, which leaves nothing to learn within sites. "
                    "If it is an identifier, leave it out; or merge the sites."
                )

    def check_fits(self, structure: Structure) -> None:
        sizes = self.statistics.block_sizes.tolist()
        structure.check_fits(self.preprocessing.n_features, sizes, self.n_terms)


def model_blocks(blocks: Any) -> dict[BlockName, Any]:
    named = named_blocks(blocks)
    if len(named) < 2:
        raise ValueError(
            f"ProJIVE needs two or more blocks; got {len(named)}. For one block, use PCA or factor "
            "analysis."
        )
    return named


def prepare(
    named: dict[BlockName, Any],
    *,
    rank: int,
    noise: Any,
    scale: Any,
    covariates: Any,
    families: Mapping[int, Any] | None = None,
    exposure: Any = None,
    design: Mapping[str, Any] | None = None,
    outcome: Any = None,
    predictors: Any = None,
    smooth: Any = None,
    given_limits: limits.GivenLimits | None = None,
) -> Prepared:
    """Validate, join and summarise the blocks for a model with about `rank` components.

    `families` has, by position, those of the blocks that are not Gaussian, and `design` the
    arguments person, time and site.
    """
    families = families or {}
    models = noise_models(noise, list(named), families)
    scale = check_flag("scale", scale)
    tables = []
    codings = dict[int, levels.Coding]()
    for k, (name, block) in enumerate(named.items()):
        if k in families:
            table, codings[k] = levels.read(name, block, families[k])
        tables.append(table if k in families else read_table(name, block))
    _check_memory(tables, rank, bool(families), (design or {}).get("person") is not None)
    codings = {k: levels.checked(tables[k], coding) for k, coding in codings.items()}
    tables, subjects = join(tables, (design or {}).get("person"), linked=True)
    cohort, encoding = _cohort_of(tables, subjects, covariates, smooth)
    cohort = limits.read(cohort, given_limits or limits.GivenLimits(), families)
    _warn_of_suspects(tables, cohort, codings)
    of_predictors, predictor_values = predicting.learn(predictors, subjects, encoding)
    cohort = replace(cohort, predictors=predictor_values)
    cohort, study = designs.learn(cohort, subjects, design or {})
    if cohort.n_sites:
        plain = pd.DataFrame | np.ndarray
        others = {k: x for k, x in enumerate(named.values()) if not isinstance(x, plain)}
        cohort = replace(cohort, originals=Originals(others))
    cohort, codings = exposures.learn(cohort, codings, exposure)
    cohort, outcome = outcomes.read(outcome, cohort, study)
    recipe = learning.Recipe(
        study=study,
        outcome=outcome,
        predictors=of_predictors,
        named=tuple(table.features is not None for table in tables),
        encoding=encoding,
        scaled=scale,
        codings=codings,
        suggested=tuple(
            "" if k in codings else levels.looks_like(x.matrix) for k, x in enumerate(tables)
        ),
    )
    prepared, regression = _summarised(cohort, recipe, models)
    steps = prepared.preprocessing
    statistics = prepared.statistics
    for message in chain(
        learning.set_aside(steps, regression),
        cautions.without_variation(steps, regression),
        cautions.nearly_censored(steps, regression),
        cautions.piles(cohort, codings),
        cautions.rare_features(steps, statistics.counts, statistics.block_sizes, prepared.n_terms),
        outcomes.cautions(cohort, outcome) if outcome else (),
        confounding.cautions(cohort, study, encoding) if study else (),
        _confounded_predictors(prepared),
        () if study and study.repeated else cautions.related_rows(tables, cohort),
        cautions.huge_counts(cohort, codings),
        cautions.unequal_scales(steps, regression.sd[steps.kept], prepared.isotropic),
    ):
        warn(message, DataWarning)
    _report_subjects(cohort, tables, prepared.availability, bool(study and study.repeated))
    return prepared


def prepare_like(cohort: Cohort, steps: Preprocessing, noise: tuple[str, ...]) -> Prepared:
    """Learn the same kind of preprocessing afresh, from a resample or a part of the subjects."""
    recipe = learning.Recipe(*(getattr(steps, name) for name in learning.Recipe._fields))
    return _summarised(cohort, recipe, noise)[0]


def _summarised(
    cohort: Cohort, recipe: learning.Recipe, noise: tuple[str, ...]
) -> tuple[Prepared, Regression]:
    if recipe.outcome is not None:
        outcomes.check(cohort, recipe.outcome)
    n_censored = tobit.count_censored(cohort)
    rows, regression, present = gather(cohort, hold=not (recipe.codings or n_censored.any()))
    regression = tobit.corrected(regression, cohort, n_censored)
    steps, regression = learning.learn(cohort, recipe, regression)
    isotropic = tuple(model == "isotropic" for model in noise)
    statistics: AnyStatistics
    if rows is None:
        statistics = learning.streamed(cohort, steps, isotropic, regression, present)
    else:
        rows = steps.forward_rows(rows).compressed()
        statistics = Statistics.of(rows, steps.n_features, isotropic)
    possible = [np.count_nonzero(regression.counts[part]) for part in cohort.slices]
    return Prepared(cohort, steps, statistics, present / possible, noise), regression


def _confounded_predictors(prepared: Prepared) -> Iterator[str]:
    if prepared.preprocessing.predictors:
        measured = prepared.availability.any(axis=1)
        columns = prepared.design_matrix()[measured]
        site = prepared.cohort.site[measured]
        yield from predicting.cautions(prepared.preprocessing.design, columns, site)


def _cohort_of(
    tables: list[Table], subjects: Roster, covariates: Any, smooth: Any
) -> tuple[Cohort, tuple[Covariate, ...]]:
    features = [
        pd.RangeIndex(table.matrix.shape[1]) if table.features is None else table.features
        for table in tables
    ]
    encoding: tuple[Covariate, ...] = ()
    design = np.ones((len(subjects.labels), 1))
    if covariates is not None:
        frame = rows_for_all(covariates, subjects, "covariates")
        encoding = learn_encoding(frame, smooth=smooth)
        design = design_matrix(encoding, frame)
    elif smooth is not None:
        raise ValueError("smooth names columns of covariates; give covariates=, or leave it out.")
    return Cohort.of(tables, subjects, features, design), encoding


def _warn_of_suspects(
    tables: list[Table], cohort: Cohort, codings: Mapping[int, levels.Coding]
) -> None:
    for k, table in enumerate(tables):
        if k in codings and codings[k].support in ("binary", "count"):
            continue  # their values have been checked, and 999 is a count like any other
        for finding in _suspicious(table, cohort, k):
            warn(f"{table.title} {finding}", DataWarning)


def _suspicious(table: Table, cohort: Cohort, k: int) -> Iterator[str]:
    """A large block is searched for codes in a sample of its rows; a lazy one is not read."""
    n, p = table.matrix.shape
    features = cohort.features[k]
    if isinstance(table.matrix, np.ndarray) and n * p <= COPIED_CELLS:
        values = _within_limits(table.matrix, cohort, k)
        yield from hints.suspicious(values, table.subjects, features)
    elif not is_lazy(table.matrix):
        sample = dense(table.matrix[:: n * p // _SAMPLED_CELLS + 1]).astype(float)
        yield from codes.findings(codes.in_columns(_within_limits(sample, cohort, k)), features)


def _within_limits(values: Array, cohort: Cohort, k: int) -> Array:
    """With NaN for any value that may be censored, whose number says nothing."""
    if cohort.limits is None:
        return values
    of_block = cohort.limits.of_features(cohort.slices[k])
    beyond = (values <= of_block.lower.max(axis=0)) | (values >= of_block.upper.min(axis=0))
    return np.where(beyond, np.nan, values)


def _check_memory(tables: list[Table], rank: int, families: bool, people: bool) -> None:
    """From the shapes alone, before any pass over the data.

    Even in passes, a fit holds a few numbers for each subject and copies of the loadings.
    """
    n = max(x.matrix.shape[0] for x in tables)
    p = sum(x.matrix.shape[1] for x in tables)
    if families and people:
        room = memory.available() // (2 * 8 * FAMILY_COPIES)  # half of it, to be sure
        memory.require(
            FAMILY_COPIES * n * p,
            f"A model of {n:,} subjects and {p:,} features, whose people are held whole,",
            f"Keep the {room // n:,} most variable features; or fit {room // p:,} of the subjects, "
            "and transform the rest, which is done in chunks.",
        )
    scores = 0 if any(is_lazy(x.matrix) for x in tables) else 2 * (2 * rank + 1)
    if families:  # which keep the scores' covariances, and search on a thousand rows or more
        scores = 2 * (2 * rank + 1) + rank**2 + FAMILY_COPIES * p * min(n, 1000) // n
    memory.require(
        n * (2 + 2 * len(tables) + scores) + 40 * p * (rank + 2),
        f"A model of {n:,} subjects, {p:,} features and {count(rank, 'component')}",
        "Keep fewer features, such as the most variable, or fit a sample of the subjects and "
        "transform the rest.",
    )


def _report_subjects(
    cohort: Cohort, tables: list[Table], availability: Array, repeated: bool
) -> None:
    nothing = ~availability.any(axis=1)
    if nothing.any() and not repeated:  # a visit without data is there to be predicted
        warn(
            f"Set aside {count(int(nothing.sum()), 'subject')} with no data in any block: "
            f"{listing(cohort.subjects[nothing])}. Their scores and predictions are the prior's.",
            DataWarning,
        )
    if availability.all():
        return
    with_data = []
    for table, position, shares in zip(tables, cohort.positions, availability.T, strict=True):
        blank = (shares == 0) & ~nothing & (True if position is None else position >= 0)
        if (
            blank.any() and table.subjects is not None and not repeated
        ):  # an array has no other way to lack one
            warn(
                f"{table.title} has {count(int(blank.sum()), 'empty row')}, set aside: "
                f"{listing(cohort.subjects[blank])}. The fit uses their other blocks.",
                DataWarning,
            )
        absent = cohort.subjects[shares == 0]
        if absent.size:
            _log.info(
                "%s is absent for %s: %s.",
                table.title,
                count(len(absent), "subject"),
                listing(absent),
            )
        units = cohort.subjects[shares > 0]
        if repeated:  # blocks from different visits are connected through their people
            units = pd.Index(np.unique(cohort.need_visits().person[shares > 0]))
        with_data.append(Table(table.name, None, units, None))
    check_connected(with_data)
