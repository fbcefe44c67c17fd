"""Plots of single subjects against the cohort."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy import special

from pmjive.analysis import mixups
from pmjive.analysis.access import check_result
from pmjive.components.structure import block_position
from pmjive.data.preprocessing.covariates import term_columns
from pmjive.estimates import prediction
from pmjive.plots import cortex, style
from pmjive.results.base import Result
from pmjive.support.messages import as_label, as_labels, listing, quote

_USUAL = 1.96
_NAMED = 6
_CENTILES = (2.5, 10, 50, 90, 97.5)
# The colours of a brain end here, so that two subjects' can be compared.
_BRAIN_LIMIT = 4.0


def profile(
    deviations: Mapping[Any, xr.DataArray], subject: Any, *, ax: Axes | None = None
) -> Axes:
    """One subject's z-scores, block after block. The band holds 95% of usual ones.

    Parameters
    ----------
    deviations : dict
        From `Fit.deviations`, or some of its blocks.
    subject : label
    ax : Axes, optional
    """
    by_block = _of_subject(deviations, subject)
    ax = style.axes(ax, 7.6, 3.8)
    ax.axhspan(-_USUAL, _USUAL, color=style.NOISE, alpha=0.6, linewidth=0, zorder=0)
    every = pd.concat([x.set_axis(x.index.map(str)) for x in by_block.values()])
    gap = len(every) // 30 + 1
    places = []
    start = 0
    for k, z in enumerate(by_block.values()):
        places.append(start + np.arange(len(z)))
        start += len(z) + gap
        ax.vlines(places[-1], 0, z, color=style.block_colour(k), linewidth=0.8)
        ax.scatter(places[-1], z, 10, color=style.block_colour(k), linewidths=0)
    x = np.concatenate(places)
    reach = max(1.15 * every.abs().max(), 3.0)
    named = np.argsort(-every.abs().to_numpy(), kind="stable")[:_NAMED]
    named = named[every.abs().to_numpy()[named] > _USUAL]
    lines = [f"{i}  {style.text(every.index[j], 28)}" for i, j in enumerate(named, 1)]
    for i, j in enumerate(named, 1):
        offset = 0, 7 * np.sign(every.iloc[j])
        where: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
        ax.annotate(str(i), (x[j], every.iloc[j]), offset, size="x-small", **where)
    ax.text(1.02, 1, "\n".join(lines), transform=ax.transAxes, va="top", size="small")
    ax.set_xticks([each.mean() for each in places], [style.text(name, 18) for name in by_block])
    is_crowded = np.diff([each.mean() for each in places]).min(initial=start) < start / 6
    ax.tick_params("x", length=0, labelsize="small", labelrotation=90 * is_crowded)
    ax.set(ylim=(-reach, reach), ylabel="z-score", title=style.text(subject, 60))
    return ax


def brain_profile(
    deviations: Mapping[Any, xr.DataArray],
    subject: Any,
    block: Any,
    *,
    features: Any = None,
    mapping: Mapping[Any, str] | None = None,
    atlas: Any = None,
    surfaces: Any = None,
    limit: float = _BRAIN_LIMIT,
    axes: Sequence[Axes] | None = None,
) -> Any:
    """One subject's z-scores on the brain, muted within ±1.96.

    `deviations` and `subject` are as for `profile`, and the rest as for `brain`.
    """
    by_block = _of_subject(deviations, subject)
    names = tuple(by_block)
    blocks = [names[block_position(x, names, "block")] for x in as_labels(block)]
    z = pd.concat([by_block[name] for name in blocks]).dropna()
    table = pd.DataFrame({"feature": z.index, "value": z.to_numpy()})
    table["muted"] = table["value"].abs() < _USUAL
    title = f"{subject}: {', '.join(map(str, blocks))}"
    words = cortex.Words(title, "z-score", f"within ±{_USUAL}")
    return cortex.painted(table, words, features, mapping, atlas, surfaces, limit, axes)


def centiles(
    result: Result, block: Any, feature: Any, covariate: Any, *, ax: Axes | None = None
) -> Axes:
    """A Gaussian feature's centile curves along a numeric covariate, with the fitted subjects.

    The curves are for the average of the other covariates, predictors, times and sites, and each
    subject's point is moved there with its z-score as it is.

    Parameters
    ----------
    result : Fit or Posterior
    block, feature : label
    covariate : label
        The curves bend if the model has it in `smooth`.
    ax : Axes, optional
    """
    check_result(result)
    state = result._state
    steps = state.preprocessing
    k = block_position(block, result.blocks, "block")
    if k in steps.codings:
        raise ValueError(f"centiles needs a Gaussian block, and {quote(block)} has another family.")
    if as_label(feature) not in steps.features[k]:
        raise ValueError(
            f"Block {quote(block)} has no fitted feature {quote(feature)}; it has "
            f"{listing(steps.features[k])}."
        )
    pairs = zip(steps.encoding, term_columns(steps.encoding), strict=True)
    numeric = {each.name: (each, terms) for each, terms in pairs if not each.levels}
    if covariate not in numeric:
        known = listing(numeric) or "none"
        raise ValueError(
            f"covariate must be a numeric one of the model's: {known}; got {covariate!r}."
        )
    encoding, terms = numeric[covariate]

    cohort = result._own("centiles", [k])
    j = steps.all_features[k].get_loc(as_label(feature))
    values = cohort.only([k]).whole().values[:, cohort.slices[k].start + j]
    seen = np.flatnonzero(~np.isnan(values))
    empty = cohort.only([]).as_strangers().taken(seen)
    mean, sd = (x[:, j] for x in prediction.cells(state, empty, k))
    # Every subject's prediction is linear in the covariate's terms, with the same slopes.
    slopes = result.preprocessing[result.blocks[k]]["coefficients"].values[:, j]
    slopes = slopes[terms.start - 1 : terms.stop - 1]
    own = empty.design[:, terms]
    level = np.mean(mean - own @ slopes)
    spread = np.sqrt(np.mean(sd**2))
    grid = np.linspace(own[:, 0].min(), own[:, 0].max(), 200)
    median = level + encoding.terms_at(grid) @ slopes

    ax = style.axes(ax)
    points = level + own @ slopes + spread * (values[seen] - mean) / sd
    ax.scatter(own[:, 0] + encoding.centre, points, 8, color=style.INK, alpha=0.3, linewidths=0)
    for centile in _CENTILES:
        curve = median + spread * special.ndtri(centile / 100)
        ax.plot(grid + encoding.centre, curve, color=style.JOINT, lw=2 if centile == 50 else 1)
        end = grid[-1] + encoding.centre, curve[-1]
        ax.annotate(f"{centile:g}%", end, (3, 0), textcoords="offset points", va="center", size=8)
    ax.margins(x=0.08)
    unit = ", in days" * (encoding.date_format is not None)
    ax.set(xlabel=style.text(covariate) + unit, ylabel=style.text(feature, 45))
    return ax


def matching(
    model: Any, block: Any = None, *, subject_labels: bool = True, ax: Axes | None = None
) -> Axes:
    """How well each row of a block fits its own subject, against its best other match.

    Mislabelled rows lie at the upper left. A row at the lower left fits nobody.

    Parameters
    ----------
    model : ProJIVE, Fit or Posterior
        As for `pmjive.find_mixups`, whose suspects are marked.
    block : label, optional
        The last by default.
    subject_labels : bool, default True
        Whether to name the suspects.
    ax : Axes, optional
    """
    fit = mixups.fit_of(model, "matching")
    k = len(fit.blocks) - 1 if block is None else block_position(block, fit.blocks, "block")
    found = mixups.searched(fit)
    evidence = found.evidence[k]
    best = evidence.ratios.max(axis=1)
    suspects = found.table[found.table["set"] == k]
    places = pd.Index(evidence.rows).get_indexer(suspects["row"])

    ax = style.axes(ax, 6.4, 4.4)
    ax.axline((0, 0), slope=1, color="#BBBBBB", linewidth=0.8, zorder=0)
    ax.scatter(evidence.own, best, 12, color=style.INK, alpha=0.35, linewidths=0)
    ax.scatter(evidence.own[places], best[places], 26, color=style.ALERT, linewidths=0)
    lines = []
    for i, (place, row) in enumerate(zip(places, suspects.itertuples(), strict=True), 1):
        if subject_labels and i <= 2 * _NAMED:
            point = evidence.own[place], best[place]
            ax.annotate(str(i), point, (4, 2), textcoords="offset points", size="x-small")
            lines.append(f"{i}  {style.text(row.subject, 14)} → {style.text(row.belongs_to, 14)}")
    ax.text(1.02, 1, "\n".join(lines), transform=ax.transAxes, va="top", size="x-small")
    ax.set(xlabel="fit to its own subject (log likelihood ratio)", ylabel="to the best other one")
    ax.set_title(f"rows of {style.text(fit.blocks[k])}", size="medium")
    return ax


def _of_subject(deviations: Any, subject: Any) -> dict[Any, pd.Series]:
    is_dict = isinstance(deviations, Mapping) and len(deviations) > 0
    if not is_dict or not all(isinstance(x, xr.DataArray) for x in deviations.values()):
        raise TypeError(f"Give what fit.deviations() returned; got {type(deviations).__name__}.")
    subjects = next(iter(deviations.values())).indexes["subject"]
    if as_label(subject) not in subjects:
        raise ValueError(f"There is no subject {quote(subject)}; there are {listing(subjects, 4)}.")
    row = subjects.get_loc(as_label(subject))
    return {name: pd.Series(z.values[row], z["feature"].values) for name, z in deviations.items()}
