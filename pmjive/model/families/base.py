"""What a family is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from pmjive.data.reading.levels import SUPPORTS
from pmjive.model.families.kernels import Kernel
from pmjive.support.messages import check_choice
from pmjive.support.types import Array, Tensor

#: Every family's class by its name, so that a file can name one without holding code.
CLASSES: dict[str, type["Family"]] = {}


@dataclass(frozen=True)
class Parameter:
    """A family's own parameter, with a normal prior on its unconstrained scale."""

    kind: str  # "positive", "probability", "real", "spread" (in the data's units) or "cutpoints"
    start: float = 0.0  # on that scale, where the prior is centred
    shared: bool = False  # one value for the block, and not one for each feature
    lower: float = 0.0  # of a positive one


class Family:
    """How a block's linear predictor becomes its observations. Subclass it for your own.

    Only `distribution` is needed. The PyMC model, the variational solver, predictions and
    replicates all work from it. A saved fit names the class, so define it before loading one.

    Attributes
    ----------
    support : {"any", "count", "binary", "real"}
        The values that the block may hold. "any" takes them as they are; "count" allows an
        exposure; "real" moves each feature's median to 0, and follows ``scale=True``.
    parameters : dict
        By name, "positive", "probability" or "real". Each feature has its own value, and the
        values of a block are pooled by a learnt prior.

    Examples
    --------
    >>> import pymc as pm
    >>> import pmjive as pj
    >>> class Proportion(pj.Family):
    ...     parameters = {"nu": "positive"}
    ...     def distribution(self, eta, nu):
    ...         return pm.Beta.dist(mu=pm.math.invlogit(eta), nu=nu)
    """

    name: ClassVar[str]
    support: ClassVar[str] = "any"
    parameters: ClassVar[Mapping[str, Any]] = {}
    _kernel: ClassVar[Kernel | None] = None  # without one, it is derived from `distribution`

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        check_choice(f"The support of {cls.__name__}", cls.support, SUPPORTS)
        for name, kind in cls.parameters.items():
            if not isinstance(kind, Parameter):
                check_choice(f"Parameter {name!r}", kind, ("positive", "probability", "real"))
        # cloudpickle makes an empty class first, which must not displace the real one.
        if cls.name not in CLASSES or any(
            not x.startswith("__") for x in vars(cls).keys() - {"name"}
        ):
            CLASSES[cls.name] = cls

    def distribution(self, eta: Tensor, *args: Any, **parameters: Any) -> Tensor:
        """The PyMC distribution, from its `dist`, of the cells whose linear predictor is `eta`."""
        raise NotImplementedError(f"{type(self).__name__} must define distribution(eta, ...).")

    def moments(self, eta: Array, *args: Any, **parameters: Any) -> tuple[Array, Array] | None:
        """That distribution's mean and variance, in NumPy. By default they are simulated."""
        return None

    def _latent_noise(self, eta: Array, *args: Any, **parameters: Any) -> Any:
        """The noise variance on the linear predictor's scale; None for one over the curvature."""
        return None
