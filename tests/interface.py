"""The public interface as plain data."""

import dataclasses
import functools
import inspect

import pmjive as pj

# Users get these from the library, and never construct them.
HANDED_OUT = {
    "Fit",
    "Posterior",
    "Identifiability",
    "Intervals",
    "PredictiveCheck",
    "Submodel",
    "RankSelection",
    "Simulation",
    "VariationalFit",
    "CrossValidation",
}


def signature(function):
    """Each argument as ``name kind`` or ``name kind=default``."""
    return [
        f"{x.name} {x.kind.name}" + ("" if x.default is x.empty else f"={x.default!r}")
        for x in inspect.signature(function).parameters.values()
    ]


@functools.cache
def interface():
    """Every public name, with its arguments if it takes any."""
    named = {name: getattr(pj, name) for name in pj.__all__ if name != "__version__"}
    for module in (named.pop("plots"), named.pop("priors"), named.pop("datasets")):
        named |= {f"{module.__name__[7:]}.{name}": getattr(module, name) for name in module.__all__}
    found = {}
    for name, thing in named.items():
        is_class = inspect.isclass(thing)
        opaque = is_class and (issubclass(thing, Warning) or name in HANDED_OUT)
        found[name] = [] if opaque else signature(thing)
        if not is_class or issubclass(thing, Warning):
            continue
        fields = (
            [x.name for x in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        ours = [x for base in thing.__mro__ if "pmjive" in base.__module__ for x in vars(base)]
        for member in (x for x in (*fields, *ours) if not x.startswith(("_", "set_"))):
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = signature(value) if inspect.isfunction(value) else []
    return found
