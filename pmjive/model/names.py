"""Names of the PyMC model's variables and dimensions, safe whatever the blocks are called."""

import re
from collections.abc import Iterable

import pandas as pd

from pmjive.components.structure import Group, Structure

SUBJECT = "subject"
FEATURE = "feature"
COMPONENT = "component"
BLOCK = "block"
GROUP = "group"
CHAIN = "chain"
DRAW = "draw"
OBSERVATIONS = "observations"
PREDICTOR_TERM = "predictor_term"
#: With people or sites: the standard normal variables behind the scores and personal residuals.
STANDARD_SCORES = "standard_scores"
STANDARD_RESIDUALS = "standard_residuals"


class Names:
    def __init__(self, structure: Structure) -> None:
        self.blocks = _distinct(_safe(name) for name in structure.names)
        groups = _distinct(_safe(group.label) for group in structure.groups)
        self._groups = dict(zip(structure.groups, groups, strict=True))
        pairs = [(group, k) for group in structure.groups for k in group.blocks]
        loadings = _distinct(
            f"loadings_{'individual' if group.kind == 'individual' else self._groups[group]}"
            f"_{self.blocks[k]}"
            for group, k in pairs
        )
        #: The variable for each group and each block that it loads on.
        self.loadings = dict(zip(pairs, loadings, strict=True))

    def feature(self, block: int) -> str:
        return f"{FEATURE}_{self.blocks[block]}"

    def component(self, group: Group) -> str:
        return f"{COMPONENT}_{self._groups[group]}"

    def scores(self, group: Group) -> str:
        return f"scores_{self._groups[group]}"

    def noise(self, block: int) -> str:
        return f"noise_variance_{self.blocks[block]}"

    def mean(self, block: int) -> str:
        return f"mean_{self.blocks[block]}"

    def slopes(self, block: int) -> str:
        return f"coefficients_{self.blocks[block]}"

    def effects(self, block: int) -> str:
        """Those of the trend and of the sites."""
        return f"effects_{self.blocks[block]}"

    def on_scores(self, group: Group) -> str:
        """The predictors' effects on a group's scores."""
        return f"predictor_effects_{self._groups[group]}"

    def direct(self, block: int) -> str:
        """Their effects on a block's features, beyond those through the scores."""
        return f"direct_effects_{self.blocks[block]}"

    def own(self, parameter: str, block: int) -> str:
        """A family's parameter; "unconstrained" names the table of them all."""
        return f"{parameter}_{self.blocks[block]}"

    def observed(self, block: int) -> str:
        return f"observed_{self.blocks[block]}"


def portable(labels: pd.Index) -> pd.Index:
    """Labels that PyMC and netCDF take: numbers and plain dates as they are, others as text."""
    if labels.dtype != object or all(isinstance(label, str) for label in labels):
        return labels.rename(None) if isinstance(labels.name, tuple) else labels
    texts = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    return pd.Index(
        texts if len(set(texts)) == len(texts) else list(map(repr, labels)), dtype=object
    )


def _safe(name: object) -> str:
    # PyMC reads "::" as a nested model and a final "__" as a transform; netCDF refuses "/".
    return re.sub(r'[/:\\"<>\x00-\x1f]', "_", str(name)).rstrip("_ ") or "unnamed"


def _distinct(names: Iterable[str]) -> list[str]:
    taken: list[str] = []
    for name in names:
        while name in taken:
            name += "~"
        taken.append(name)
    return taken
