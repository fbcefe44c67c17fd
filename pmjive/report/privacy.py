"""Take subjects' labels out of messages, which were written for the analyst's own eyes."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from pmjive.components.structure import NOISE_MODELS
from pmjive.model.families.standard import NAMED
from pmjive.results.fit import Fit
from pmjive.support.messages import quote

_WITHHELD = "[label withheld]"
# A message quotes text, and shows a number bare. A number before a noun or a sign is a count.
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_NUMBER = r"(?<![\w.])(?<!\d,)-?\d+(?:\.\d+)?(?![\w%-]|[.,]\d| (?!(?:and|alone|in|is|has|of)\b)\w)"


def without_labels(fit: Fit, variables: Any) -> Callable[[str], str]:
    """A message may name rows that the fit lacks, so only names that are known to be safe stay.

    Where labels are numbers, so goes every number that could be one.
    """
    state, steps = fit._state, fit._state.preprocessing
    names = [*steps.names, *state.structure.components, *NAMED, *NOISE_MODELS, "total"]
    names += [x for labels in steps.all_features for x in labels]
    names += [x.name for x in steps.encoding] + list(steps.outcome.names if steps.outcome else ())
    names += list(variables.columns) if isinstance(variables, pd.DataFrame) else []
    names += [variables.name] if isinstance(variables, pd.Series) else []
    labels = [] if state.subjects is None or not state.subjects.labelled else state.subjects.labels
    if state.cohort is not None and state.cohort.visits is not None and steps.need_study().repeated:
        labels = [*labels, *state.cohort.visits.people]
    parts = [part for x in labels for part in (x if isinstance(x, tuple) else (x,))]
    safe = set(map(quote, names)) - set(map(quote, parts))
    numeric = any(not isinstance(x, str) for x in parts)
    pattern = re.compile(f"{_QUOTED}|{_NUMBER}" if numeric else _QUOTED)

    def cleaned(message: str) -> str:
        text = pattern.sub(lambda found: found[0] if found[0] in safe else _WITHHELD, message)
        return re.sub(
            rf"{re.escape(_WITHHELD)}(, {re.escape(_WITHHELD)})+", "[labels withheld]", text
        )

    return cleaned
