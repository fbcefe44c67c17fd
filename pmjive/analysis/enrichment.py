"""Which sets of features each component loads on."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from pmjive.analysis.access import check_component, check_result, point
from pmjive.components.structure import block_position
from pmjive.data.reading import feature_sets
from pmjive.results.base import Result
from pmjive.support.messages import DataWarning, as_labels, check_integer, quote, warn
from pmjive.support.types import Array, BlockName

_LEADING = 5
_COLUMNS = [
    *("component", "set", "direction", "effect", "statistic", "p", "q"),
    *("n_found", "n_listed", "inflation", "leading", "description"),
]


def enrich(
    result: Result,
    sets: Any,
    block: BlockName,
    *,
    components: Collection[str] | None = None,
    min_size: int = 3,
) -> pd.DataFrame:
    """Test whether a set's features load higher, or lower, than the rest of their block.

    The features of a set are correlated, so their loadings err together. As in CAMERA (Wu and
    Smyth, 2012), the test's variance is inflated by their mean correlation, here measured in the
    data with the component taken out. The degrees of freedom are the subjects less the terms of
    the covariates and the component, or the features less two if that is fewer. A set with large
    loadings of both signs is not found.

    Parameters
    ----------
    result : Fit or Posterior
    sets : dict or path
        From each set's name to its features; or a GMT or GMX file, which may be compressed.
    block : str or int
    components : list of str, optional
        By default all that load on the block.
    min_size : int
        A set with fewer features in the block is listed, but not tested.

    Returns
    -------
    DataFrame
        A row for each `component` and `set`, by `p` within a component: the `direction` ("up" or
        "down"); the `effect`, by which the set's mean correlation with the scores exceeds the
        rest's; the t `statistic`, its two-sided `p`, and `q` over the table; how many features
        were listed and found (`n_listed`, `n_found`); the variance's `inflation`; the
        `leading` features; and a file's `description` of the set.

    Warns
    -----
    DataWarning
        If few of the sets' features are found, with the likely cause.
    """
    check_result(result)
    k = block_position(block, result.blocks, "block")
    features = result._state.preprocessing.features[k]
    labels = [feature_sets.as_text(x) for x in features]
    named = feature_sets.read(sets, set(labels))
    loadings = point(result.loadings[block])
    noise = point(result.noise_variance[block]).fillna(0)
    loadings = loadings / np.sqrt((loadings**2).sum("component") + noise)
    wanted = loadings["component"].values.tolist() if components is None else as_labels(components)
    for name in wanted:
        if check_component(result, name) not in loadings["component"]:
            raise ValueError(f"Component {quote(name)} does not load on block {quote(block)}.")
    members = _members(named, labels, block, check_integer("min_size", min_size, 1))
    sizes = np.diff(members.indptr)
    values = _standardised(result, k)
    has = ~np.isnan(values[:, 0])
    used = np.linalg.matrix_rank(result._state.need_cohort("enrich").design[has])
    degrees = max(min(has.sum() - used - 1, len(features) - 2), 1)
    testable = (sizes >= min_size) & (sizes < len(features) - 1)
    frames = []
    scores = point(result.scores)
    for name in wanted:
        own = loadings.sel(component=name).values
        inflation = _inflation(values[has], scores.sel(component=name).values[has], members)
        effect, t = (np.where(testable, x, np.nan) for x in _contrast(own, members, inflation))
        table = {
            "component": name,
            "set": pd.Series([x.name for x in named], dtype=object),
            "description": [x.description for x in named],
            "direction": np.select([effect > 0, effect < 0], ["up", "down"], ""),
            "effect": effect,
            "statistic": t,
            "p": 2 * stats.t.sf(np.abs(t), degrees),
            "n_found": sizes,
            "n_listed": [len(x.members) for x in named],
            "inflation": inflation,
            "leading": [
                tuple(
                    features[
                        x[np.argsort(-own[x] * np.sign(np.nan_to_num(e)), kind="stable")[:_LEADING]]
                    ]
                )
                for x, e in zip(
                    np.split(members.indices, members.indptr[1:-1]), effect, strict=True
                )
            ],
        }
        frames.append(pd.DataFrame(table).sort_values("p", kind="stable"))
    tidy = (pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()).reindex(
        columns=_COLUMNS
    )
    tested = tidy["p"].notna()
    tidy.loc[tested, "q"] = stats.false_discovery_control(tidy["p"][tested].to_numpy(dtype=float))
    return tidy


def _members(
    named: list[feature_sets.FeatureSet], labels: list[str], block: Any, least: int
) -> Any:
    """(set, feature), sparse."""
    place = {label: j for j, label in enumerate(labels)}
    positions = [[place[x] for x in members if x in place] for _, _, members in named]
    listed = {x for _, _, members in named for x in members}
    cause = feature_sets.why_few(labels, listed)
    number = len(listed & set(place))
    facts = f"{number:,} of the sets' {len(listed):,} features are in block {quote(block)}"
    if max(map(len, positions)) < least:
        raise ValueError(
            f"No set has {least} features to test: {facts}. {cause or 'Lower min_size.'}"
        )
    if cause:
        warn(f"Only {facts}. {cause}", DataWarning)
    columns = np.concatenate(positions).astype(int)
    ends = np.cumsum([0, *map(len, positions)])
    return sparse.csr_array((np.ones(len(columns)), columns, ends), (len(positions), len(labels)))


def _standardised(result: Result, k: int) -> Array:
    """The block with columns of unit length, and rows of NaN for those who lack it."""
    state = result._state
    values = state.values("enrich")[:, state.preprocessing.slices[k]]
    has = ~np.isnan(values).all(axis=1)
    if k in state.preprocessing.codings:  # as normal scores, adjusted as Gaussian blocks are
        cohort = state.need_cohort("enrich")
        frame = pd.DataFrame(values[has])
        normal = special.ndtri((frame.rank() / (frame.count() + 1)).fillna(0.5).to_numpy())
        design = np.column_stack([cohort.design[has], cohort.offsets_of(has)[:, k]])
        values[has] = normal - design @ np.linalg.lstsq(design, normal, rcond=None)[0]
    centred = np.nan_to_num(values[has] - np.nanmean(values[has], axis=0))
    values[has] = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)
    return values


def _inflation(values: Array, scores: Array, members: Any) -> Array:
    """How many times more a set's mean varies than it would if its features were independent."""
    z = scores - scores.mean()
    left = values - np.outer(z, z @ values / (z @ z + 1e-300))
    left /= np.maximum(np.linalg.norm(left, axis=0), 1e-12)
    sums = np.square(members @ left.T).sum(axis=1)
    inflation: Array = np.maximum(sums / np.maximum(members.sum(axis=1), 1), 1)
    return inflation


def _contrast(loadings: Array, members: Any, inflation: Array) -> tuple[Array, Array]:
    """The difference of each set's mean from the rest's, and its t statistic."""
    p = len(loadings)
    centred = loadings - loadings.mean()
    inside = np.clip(members.sum(axis=1), 1, max(p - 1, 1))
    outside = np.maximum(p - inside, 1)
    effect = (members @ centred) * p / (inside * outside)
    within = (centred @ centred - effect**2 * inside * outside / p) / max(p - 2, 1)
    return effect, effect / np.sqrt(np.maximum(within, 1e-300) * (inflation / inside + 1 / outside))
