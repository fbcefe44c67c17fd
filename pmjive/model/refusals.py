"""What cannot be done with which models. The messages and the manual's table come from here."""

from collections.abc import Callable
from typing import NamedTuple

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.support.messages import NoMeaning, listing


class Obstacle(NamedTuple):
    name: str  # for the manual
    need: str  # completes "... needs"
    #: What the model has instead, or nothing if it is free of this obstacle.
    describe: Callable[[Preprocessing], str]


def _people(steps: Preprocessing) -> str:
    return "this model has person=" if steps.design.repeated else ""


def _families(steps: Preprocessing) -> str:
    blocks = [steps.names[k] for k in steps.codings]
    return f"{listing(blocks)} has another family" if blocks else ""


def _sites(steps: Preprocessing) -> str:
    return "this model has site=" if len(steps.design.sites) else ""


def _predictors(steps: Preprocessing) -> str:
    return "this model has predictors=" if steps.predictors else ""


def _limits(steps: Preprocessing) -> str:
    blocks = [steps.names[k] for k in steps.censored]
    return f"{listing(blocks)} has censored values" if blocks else ""


def _limits_and_outcome(steps: Preprocessing) -> str:
    return "this model has outcome= and censored values" if steps.outcome and steps.censored else ""


PEOPLE = Obstacle("`person=`", "independent rows", _people)
FAMILIES = Obstacle(
    "a family that is not Gaussian",
    "Gaussian blocks, whose scores can be integrated out",
    _families,
)
SITES = Obstacle("`site=`", "rows with one mean and one noise", _sites)
PREDICTORS = Obstacle("`predictors=`", "scores whose mean is not regressed", _predictors)
LIMITS = Obstacle("censored values", "values that were all measured", _limits)
LIMITS_AND_OUTCOME = Obstacle(
    "censored values with `outcome=`", "scores that are normal given the data", _limits_and_outcome
)


class Refusal(NamedTuple):
    call: str  # for the manual
    obstacles: tuple[Obstacle, ...]
    instead: str

    def applies(self, steps: Preprocessing) -> bool:
        return any(obstacle.describe(steps) for obstacle in self.obstacles)

    def check(self, steps: Preprocessing, what: str) -> None:
        """Raise a `ValueError`, which `hasattr` also takes for an absent attribute."""
        for obstacle in self.obstacles:
            if obstacle.describe(steps):
                reason = f"{what} needs {obstacle.need}, and {obstacle.describe(steps)}."
                raise NoMeaning(f"{reason} {self.instead}")


POINT_FIT = Refusal(
    '`fit("em")`, `fit("map")`', (PEOPLE, FAMILIES), "Call fit('variational'), or sample()."
)
PENALISED_FIT = Refusal(
    '`fit("map")` with `priors`',
    (PEOPLE, FAMILIES, PREDICTORS, LIMITS),
    "Call fit('variational'), or sample().",
)
MARGINAL_MODEL = Refusal(
    "`to_pymc` and `build` with `latent=False`",
    (PEOPLE, FAMILIES, LIMITS_AND_OUTCOME),
    "Use latent=True.",
)
LOG_LIKELIHOOD = Refusal("`log_likelihood`", (PEOPLE, FAMILIES), "To compare fits, use elbo.")
SUBJECT_DENSITY = Refusal(
    "`subject_log_likelihood`", (PEOPLE, FAMILIES), "Use log_density on hidden cells."
)
CELL_DENSITY = Refusal(
    '`pointwise="cell"`', (PEOPLE, FAMILIES, LIMITS), "Use log_density on hidden cells."
)
RANKS_BY_LIKELIHOOD = Refusal(
    '`select_ranks` by any method but `"edge"`, or with `total_ranks`',
    (PEOPLE, SITES, FAMILIES, PREDICTORS, LIMITS),
    "Leave those arguments out.",
)
OWN_SCORE_PRIOR = Refusal(
    "`build(scores=...)`",
    (PEOPLE, PREDICTORS),
    "Leave person= and predictors= out, and write what they do into your prior.",
)
REFUSALS = (
    POINT_FIT,
    PENALISED_FIT,
    MARGINAL_MODEL,
    OWN_SCORE_PRIOR,
    LOG_LIKELIHOOD,
    SUBJECT_DENSITY,
    CELL_DENSITY,
    RANKS_BY_LIKELIHOOD,
)


def table() -> str:
    """In Markdown, as docs/troubleshooting.md has it."""
    rows = [("this", "is refused with", "instead"), ("---",) * 3]
    for call, obstacles, instead in REFUSALS:
        rows.append((call, ", or ".join(obstacle.name for obstacle in obstacles), instead))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
