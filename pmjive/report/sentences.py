"""The page's prose: what was found and what was not, and how."""

import platform
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from itertools import combinations
from typing import Any

from pmjive._version import __version__
from pmjive.analysis.replication.report import LEVEL, STABLE, CrossValidation
from pmjive.model import constants
from pmjive.report.cards import Card
from pmjive.results import describe
from pmjive.results.base import Result
from pmjive.results.posterior import Posterior
from pmjive.support.messages import count

_NAMED = 4


def joined(names: Iterable[Any], most: int = 6) -> str:
    """``a, b and c``."""
    items = list(map(str, names))
    if len(items) > most:
        items[most - 1 :] = [f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def findings(fit: Result, report: CrossValidation | None, shown: Sequence[Card]) -> list[str]:
    sentences = []
    if not fit.converged and isinstance(fit, Posterior):
        sentences.append("Some of the posterior has not converged; the warnings say which part.")
    elif not fit.converged:
        sentences.append("The fit did not converge, so nothing here can be relied on.")
    sentences += _unvalidated(fit) if report is None else _validated(report, shown)
    if fit._state.preprocessing.design.repeated:
        sentences += describe.pairs(fit._state)[:2]
    tested = [(row, card) for card in shown for row in card.associations or ()]
    if tested:
        row, card = max(tested, key=lambda pair: pair[0].r2)
        sentences.append(
            f"Of the outside variables, {row.variable} goes most closely with {card.name}."
        )
    elif any(card.associations is not None for card in shown):
        sentences.append("No outside variable was shown to go with these components.")
    return sentences + (report._of_outcome() if report else [])


def _unvalidated(fit: Result) -> Iterator[str]:
    yield (
        "Nothing was cross-validated. Any component below may be chance in these subjects, and "
        "may not come out again in others."
    )
    shared = int((fit._state.structure.mask.sum(axis=0) > 1).sum())
    if shared:
        how = "was asked for" if fit._state.sharing is None else "has"
        yield f"The fit {how} {count(shared, 'shared component')}. {describe.shared(fit._state)}"
    else:
        yield "The fit has no shared component."


def _validated(report: CrossValidation, shown: Sequence[Card]) -> Iterator[str]:
    table = report.components
    names = report.fit.blocks
    mask = report.fit._state.structure.mask
    shared = int(table["p"].notna().sum())
    held = (table["q"] < LEVEL).to_numpy()
    together = mask[:, held] @ mask[:, held].T
    pairs = {
        f"{names[a]} with {names[b]}": together[a, b] for a, b in combinations(range(len(names)), 2)
    }
    if held.any():
        involved = [x for x, flag in zip(names, together.diagonal(), strict=True) if flag]
        k = int(report.r2.to_series().argmax())
        yield (
            f"The blocks {joined(involved)} vary together: {held.sum()} of "
            f"{count(shared, 'shared component')} held in subjects that the fit had not seen."
        )
        if report.r2[k] > 2 * report.r2_se[k]:
            yield (
                f"The block that the others predict best is {names[k]}, with "
                f"{float(report.r2[k]):.0%} of its variation."
            )
        apart = [x for x, flag in pairs.items() if not flag]
        if apart:
            yield f"No sharing was shown for {joined(apart, _NAMED)}, which does not rule it out."
    else:
        what = f"None of {count(shared, 'shared component')} held in new subjects"
        what = what if shared else "The fit found no shared component"
        yield (
            f"The blocks were not shown to share anything. {what}. "
            "That does not prove them unrelated: weak sharing takes more subjects to show."
        )
    if shown:
        rest = " The loadings of the rest should not be interpreted." * (len(shown) < len(table))
        yield (
            f"{len(shown)} of {count(len(table), 'component')} came out again in both halves of "
            f"the subjects: {joined((x.name for x in shown), _NAMED)}.{rest}"
        )
    elif len(table):
        yield "No component came out again in both halves of the subjects, so none is shown."


def _how(fit: Result) -> str:
    if isinstance(fit, Posterior):
        n_chains, n_draws = fit._state.parameters.noise.shape[:2]
        return (
            f"sampled ({fit._record.sampler}) in {count(n_chains, 'chain')} of "
            f"{count(n_draws, 'draw')}, with an R-hat of at most {fit.r_hat:.3f} and an effective "
            f"size of at least {fit.ess:,.0f}"
        )
    given = fit._record.log_prior is not None
    if fit._state.posterior.variational:
        priors = "given" if given else "learnt"
        return f"fitted by variational inference with {priors} priors (Klami et al., 2015)"
    return "fitted at the posterior's mode" if given else "fitted by maximum likelihood"


def methods(fit: Result, report: CrossValidation | None, variables: bool, sets: bool) -> str:
    state = fit._state
    text = [f"The ProJIVE model (Murden et al.) was {_how(fit)}."]
    if state.preprocessing.codings and state.posterior.variational:
        text.append("Blocks that are not Gaussian entered as in Khan and Lin (2017).")
    text.append(
        "The numbers of components were given."
        if state.sharing is None
        else "The numbers of components were learnt, and one was named as shared if a test by "
        f"random signs passed at a false-discovery rate of {constants.LEVEL:.0%}."
    )
    allowed_for = joined(state.preprocessing.design.arguments)
    if allowed_for:
        text.append(f"The model allowed for {allowed_for}.")
    if state.effects is not None:
        text.append(
            "The scores' mean was regressed on the predictors within the model, and each group of "
            "components was tested as a whole, with the person as the unit."
        )
    if report is not None:
        text.append(
            f"The whole analysis was repeated in {report.fold.nunique()} folds. Sharing counts as "
            "held if the blocks' held-out scores correlate at a false-discovery rate of "
            f"{LEVEL:.0%}, and a component as stable if its loadings in disjoint halves of the "
            f"subjects agree at a cosine of {STABLE}."
        )
    if variables:
        text.append(
            "Outside variables were regressed on each component shown, without further adjustment."
        )
    if sets:
        text.append("Sets of features were tested as by Wu and Smyth (2012).")
    text.append("Every q is Benjamini and Hochberg's (1995).")
    used = ", ".join(f"{x} {version(x)}" for x in ("PyMC", "NumPy", "SciPy"))
    return " ".join(
        [*text, f"Software: pmjive {__version__}, {used}, Python {platform.python_version()}."]
    )


def references(fit: Result, sets: bool) -> list[str]:
    cited = {
        "Murden, Tian, Qiu and Risk. Probabilistic Joint and Individual Variation Explained "
        "(ProJIVE) for Data Integration.": True,
        "Abril-Pla et al. (2023). PyMC. PeerJ Computer Science 9, e1516.": True,
        "Benjamini and Hochberg (1995). Journal of the Royal Statistical Society B 57, 289.": True,
        "Khan and Lin (2017). Conjugate-computation variational inference. AISTATS 20, 878.": (
            fit._state.preprocessing.codings and fit._state.posterior.variational
        ),
        "Klami, Virtanen, Leppäaho and Kaski (2015). Group factor analysis. IEEE Transactions on "
        "Neural Networks and Learning Systems 26, 2136.": fit._state.posterior.variational,
        "Wu and Smyth (2012). Camera. Nucleic Acids Research 40, e133.": sets,
    }
    return [text for text, used in cited.items() if used]
