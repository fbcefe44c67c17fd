"""The passes of a fit over one set of data, with what the ascent keeps from one to the next."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from operator import methodcaller

from pmjive.engine.data import Data
from pmjive.engine.sums import Sums
from pmjive.engine.units import Request
from pmjive.model import constants
from pmjive.model.observation import Observation
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.variational.family_parameters import FamilySteps
from pmjive.support.types import Array


@dataclass(eq=False)
class Passes:
    data: Data
    observations: Sequence[Observation]
    n_rows: int  # with any data
    block_sizes: Array  # the rows that have each block
    #: Whether a pass costs so much that each should learn all that it can.
    dear: bool = False
    n_nodes: int = constants.SEARCH_NODES
    damping: float = constants.DAMPING
    n_passes: int = 0

    def __post_init__(self) -> None:
        self.steps = {k: FamilySteps(x) for k, x in enumerate(self.observations) if not x.gaussian}

    @property
    def has_families(self) -> bool:
        return bool(self.steps)

    def sums(self, posterior: ParameterPosterior, request: Request) -> Sums:
        return self.data.total(posterior, methodcaller("sums", request))

    def advance(
        self, posterior: ParameterPosterior, rising: bool
    ) -> tuple[ParameterPosterior, Sums]:
        """Update the factors, any pseudo-observations and the families' own parameters.

        The damping follows Rprop's rule, by whether the ELBO was `rising`. The sums for the
        families' parameters and the residuals' variances are costly, and are taken in the first
        passes and then once in each window over which convergence is judged.
        """
        damping = self.damping * (1.2 if rising else 0.5)
        self.damping = min(max(damping, constants.DAMPING / 4), constants.DAMPING)
        self.n_passes += 1
        learn = self.dear or not posterior.rank
        learn |= self.n_passes <= constants.WINDOW or self.n_passes % constants.WINDOW == 2
        sums = self.sums(posterior, Request(self.damping, self.n_nodes, learn, learn))
        if not self.has_families:
            return posterior, sums
        blocks = list(posterior.blocks)
        block_sums = list(sums.blocks)
        for k, steps in self.steps.items():
            if k in sums.family:
                blocks[k] = steps.take(blocks[k], *sums.family[k])
            block_sums[k] = block_sums[k]._replace(constant=block_sums[k].constant + steps.elbo)
        return posterior.with_blocks(blocks), sums._replace(blocks=tuple(block_sums))

    def checkpoint(self) -> Callable[[], None]:
        """A function that undoes what later passes change, for a trial that may fail."""
        restore_data = self.data.checkpoint()
        state = vars(self) | {"steps": {k: copy(steps) for k, steps in self.steps.items()}}

        def restore() -> None:
            restore_data()
            vars(self).update(state)

        return restore
