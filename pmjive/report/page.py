"""`write_report`: gather the parts, and fill in the template."""

import os
import warnings
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pmjive.analysis.replication.report import CrossValidation
from pmjive.report import cards, checks, figures, predictors, sections, sentences
from pmjive.report.privacy import without_labels
from pmjive.results.fit import Fit
from pmjive.results.posterior import Posterior
from pmjive.support.messages import check_flag, recording

# A fit's own posterior has mean loadings nearer than this, relative to their length. Another
# orientation, or other data, would put them about their whole length away.
_FURTHEST = 0.5


def write_report(
    report: CrossValidation | Fit | Posterior,
    path: str | os.PathLike[str],
    *,
    posterior: Posterior | None = None,
    variables: Any = None,
    sets: Any = None,
    title: str | None = None,
    subject_labels: bool = False,
) -> Path:
    """Write the findings as one HTML file, which needs no other file and no network.

    Parameters
    ----------
    report : CrossValidation, Fit or Posterior
        From `cross_validate`. Given a fit or a posterior, the page says that nothing was
        cross-validated.
    path : str or Path
    posterior : Posterior, optional
        From ``report.fit.sample()``. It takes the place of that fit: the page has its means,
        intervals, checks and warnings.
    variables : DataFrame or Series, optional
        By subject, to be tested against each component that is shown, as by `associate`.
    sets : dict or path, optional
        Sets of features, as for `enrich`. They are tested in each block that has their features.
    title : str, optional
    subject_labels : bool, default False
        Whether warnings and plots may name subjects. Their points are plotted in any case.

    Returns
    -------
    Path
        Of the file.
    """
    validation = report if isinstance(report, CrossValidation) else None
    fit = report if validation is None else validation.fit
    if not isinstance(fit, Fit | Posterior):
        raise TypeError(
            "Give write_report what pj.cross_validate(model) or model.fit() returned, or a "
            f"posterior; got {type(report).__name__}."
        )
    if posterior is not None:
        _check_is_of(fit, posterior)
        fit = posterior
    labelled = check_flag("subject_labels", subject_labels)
    path = Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: give the name of a file, in a folder that exists."
        )
    with recording() as raised:
        shown = cards.gather(fit, validation, variables, sets)
        misfits = sections.misfits(fit)
        checked = checks.section(fit, labelled)
    with warnings.catch_warnings():  # a label in another script is still legible on the page
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
        raised += figures.add_brains(fit, shown)
        study = figures.of_study(fit, [x.name for x in shown], labelled=labelled)
        effects = figures.of_predictors(fit)
        outcome = figures.of_outcome(fit, validation)
        matching = figures.of_matching(fit, checked["block"], labelled=labelled)
    cautions = [*sections.cautions(fit, validation), *raised]
    discreet = str if labelled else without_labels(fit, variables)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pmjive", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        title=title or f"What {sentences.joined(fit.blocks)} share",
        validated=validation is not None,
        findings=sentences.findings(fit, validation, shown)
        + predictors.finding(fit)
        + checked["finding"],
        data=sections.data(fit),
        variance=sections.variance(fit),
        replication=sections.replication(validation),
        cards=shown,
        predictors=predictors.section(fit),
        predictor_figures=effects,
        study=study,
        outcome=sections.outcome(fit, validation),
        outcome_figures=outcome,
        checks=checked["lines"],
        unchecked=discreet(checked.get("why_not", "")),
        matching=matching,
        misfits=list(map(discreet, misfits)),
        warnings=list(dict.fromkeys(map(discreet, cautions))),
        methods=sentences.methods(fit, validation, variables is not None, sets is not None),
        references=sentences.references(fit, sets is not None),
    )
    path.write_bytes(page.encode("utf-8", "backslashreplace"))
    return path


def _check_is_of(fit: Fit | Posterior, posterior: Posterior) -> None:
    """A cross-validation speaks of the fit's components, so the posterior's must be those."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must come from fit.sample(); got {type(posterior).__name__}.")
    if isinstance(fit, Posterior):
        raise ValueError("write_report was given two posteriors; leave posterior= out.")
    fitted = fit._state.parameters.loadings
    drawn = posterior._state.parameters.loadings.mean(axis=(0, 1))
    same_model = posterior.ranks == fit.ranks and posterior.n_subjects == fit.n_subjects
    if same_model and drawn.shape == fitted.shape:
        unit = fit._state.parameters.spread()[:, None]
        if np.linalg.norm((drawn - fitted) / unit) <= _FURTHEST * np.linalg.norm(fitted / unit):
            return
    raise ValueError(
        "That posterior has other components than the fit. Give one from the fit's own sample(), "
        "under its own priors; or give the posterior alone, in the report's place."
    )
