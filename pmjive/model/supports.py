"""Which variables of a PyMC model, ours or a user's, can never be negative."""

from collections.abc import Collection

import numpy as np
import pymc as pm

from pmjive.backend.compat import interpret, interpreted

# So far out on the unconstrained scale, a transform is at the end of its range.
_FAR = 30.0


@interpreted()
def never_negative(model: pm.Model, dims: Collection[str]) -> set[str]:
    """The names of such free variables along any of these dimensions.

    A transform says only that a variable is constrained, as one that sums to zero is too. So each
    is evaluated at both ends of its unconstrained scale. Discrete variables count as well.
    """
    along = [x for x in model.free_RVs if set(dims) & set(model.named_vars_to_dims.get(x.name, ()))]
    names = {x.name for x in along if x.dtype.startswith(("int", "uint", "bool"))}
    transformed = [x for x in along if model.rvs_to_transforms[x] is not None]
    if not transformed:
        return names
    constrained = interpret(model.value_vars, model.replace_rvs_by_values(transformed))
    point = model.initial_point(random_seed=0)
    values = [point[x.name] for x in model.value_vars]
    lowest = np.full(len(transformed), np.inf)
    for shift in (-_FAR, _FAR):
        shifted = [np.asarray(x + shift) if x.dtype.kind == "f" else x for x in values]
        lowest = np.minimum(lowest, [x.min() for x in constrained(*shifted)])
    return names | {x.name for x, low in zip(transformed, lowest, strict=True) if low >= 0}
