"""Write a fit into a MuData."""

from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading.tables import plain_index
from pmjive.data.subjects import matching
from pmjive.results.fit import Fit
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array, BlockName

_ABSENT = object()


def annotate_mudata(mdata: Any, fit: Fit, *, key: str = "projive") -> None:
    """Store scores and loadings in a MuData, in place, where scverse tools look for them.

    If anything cannot be written, nothing is.

    Parameters
    ----------
    mdata : MuData
        With a modality for each block. Subjects and features are matched by name.
    fit : Fit
    key : str
        Scores go to ``obsm["X_<key>"]`` and their standard deviations to ``obsm["<key>_sd"]``, NaN
        for subjects that the fit lacks. Loadings go to ``varm["<key>_loadings"]`` of the MuData and
        of each modality, zero where a component does not load. Where modalities share a row of the
        MuData's `var`, as with ``axis=-1``, that row is NaN, and each modality's loadings are also
        in ``varm["<key>_loadings_<modality>"]``. ``uns["<key>"]`` holds the components' labels and
        groups, and each block's variance explained.
    """
    if not hasattr(mdata, "mod") or not isinstance(fit, Fit):
        raise TypeError("annotate_mudata takes a MuData and then a Fit.")
    absent = [name for name in fit.blocks if name not in mdata.mod]
    if absent:
        raise ValueError(
            f"The MuData has no modality {listing(absent)}; it has {listing(mdata.mod)}."
        )
    if mdata.is_view:
        raise ValueError("The MuData is a view of another; annotate that one, or a copy().")
    scores = fit.scores
    rows = _subject_rows(mdata, fit)
    components = scores["component"].values
    entries = [
        (mdata.obsm, f"X_{key}", _taken(np.asarray(scores), rows, np.nan)),
        (mdata.obsm, f"{key}_sd", _taken(np.asarray(fit.scores_sd), rows, np.nan)),
    ]
    overall = {}
    claims = np.zeros(mdata.n_vars, dtype=int)
    for name, array in fit.loadings.items():
        values = array.reindex(component=components, fill_value=0.0).values
        own, shared = _feature_rows(mdata, name, plain_index(array.indexes["feature"]))
        entries.append((mdata.mod[name].varm, f"{key}_loadings", _taken(values, own, 0.0)))
        overall[name] = _taken(values, shared, 0.0)
        claims = claims + (shared >= 0)
    stacked = np.where(claims[:, None] > 1, np.nan, sum(overall.values()))
    entries.append((mdata.varm, f"{key}_loadings", stacked))
    if claims.max() > 1:
        entries += [(mdata.varm, f"{key}_loadings_{name}", x) for name, x in overall.items()]
    described: Any = {
        "components": components.astype(str),
        "groups": scores["group"].values.astype(str),
        "blocks": np.array(fit.blocks, dtype=str),
        "variance_explained": fit.variance_explained.values,
    }
    _write_all([*entries, (mdata.uns, key, described)])


def _subject_rows(mdata: Any, fit: Fit) -> Array:
    """Each of the MuData's subjects' row in the fit, or -1."""
    ours = fit._state.roster("annotate_mudata")
    theirs = matching.Roster("The MuData", plain_index(mdata.obs_names))
    rows = matching.locate(theirs, ours._replace(labelled=True))
    if (rows < 0).all():
        number, reason = matching.near_misses(ours.labels, theirs.labels)
        fix = f"The labels {reason}" if number else "Use fit.transform for new ones."
        raise ValueError(f"The MuData has none of the fit's subjects. {fix}")
    matching.warn_of([matching.doubt(ours, theirs)])
    return rows


def _feature_rows(mdata: Any, name: BlockName, fitted: pd.Index) -> tuple[Array, Array]:
    """The row in `fitted`, or -1, of each feature of the modality, and of the whole MuData."""
    modality, overall = (plain_index(x.var_names) for x in (mdata.mod[name], mdata))
    own = fitted.get_indexer(modality)
    if (own < 0).all():
        raise ValueError(f"Modality {quote(name)} has none of the features that were fitted.")
    repeated = modality.duplicated() & (own >= 0)
    if repeated.any():
        raise ValueError(
            f"Modality {quote(name)} repeats the features {listing(modality[repeated])}; call "
            "var_names_make_unique() on it."
        )
    # The positions in `varmap` go stale, but it still says whose a repeated name is.
    shared = fitted.get_indexer(overall)
    if name in mdata.varmap and len(mdata.varmap[name]) == len(overall):
        shared = np.where(np.ravel(mdata.varmap[name]) > 0, shared, -1)
    if not np.isin(own[own >= 0], shared).all():
        raise ValueError(
            f"The MuData's var lacks features that its modality {quote(name)} has; call "
            "mdata.update() first."
        )
    return own, shared


def _taken(values: Array, rows: Array, fill: float) -> Array:
    return np.where(rows[:, None] >= 0, values[rows], fill)


def _write_all(entries: list[tuple[Any, str, Any]]) -> None:
    done = []
    try:
        for mapping, key, value in entries:
            before = mapping.get(key, _ABSENT)
            mapping[key] = value
            done.append((mapping, key, before))
    except BaseException:
        for mapping, key, before in reversed(done):
            if before is _ABSENT:
                del mapping[key]
            else:
                mapping[key] = before
        raise
