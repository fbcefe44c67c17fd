"""Take subjects' labels out of messages, which were written for the analyst's own eyes."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from pmjive.components.structure import NOISE_MODELS
from pmjive.data.reading.survival import FIRST_VISIT, OWN_VISIT
from pmjive.model.families.standard import NAMED
from pmjive.results.base import Result
from pmjive.support.messages import quote

_WITHHELD = "[label withheld]"
#: What our messages quote in their advice.
_OWN_WORDS = ("total", "thickness", "-", ".", ".12", FIRST_VISIT, OWN_VISIT)
# A message quotes text, and shows a number bare.
_QUOTED = r"""(?<!\w)b?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
#: A number is a count, and so no label, only before a percent sign or one of these words.
_COUNTED = (
    "subject|row|visit|people|person|feature|column|component|level|label|site|class|event|member"
    "|cell|term|iteration|refit|replicate|data set|brain|more|smaller|empty|times|of "
)
_NUMBER = rf"(?<![\w.])(?<!\d,)-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w%]|[.,]\d|-fold| (?:{_COUNTED}))"


def without_labels(fit: Result, variables: Any) -> Callable[[str], str]:
    """A message may name rows that the fit lacks, so only names that are known to be safe stay.

    Where labels are numbers, so goes every number that is not plainly a count. Where they are
    numbers written as text, those numbers go, since another table may hold them as integers.
    """
    state = fit._state
    steps = fit._state.preprocessing
    names = [*steps.names, *state.structure.components, *NAMED, *NOISE_MODELS, *_OWN_WORDS]
    names += [x for labels in steps.all_features for x in labels]
    names += [x.name for x in (*steps.encoding, *steps.predictors)]
    names += list(steps.outcome.names if steps.outcome else ())
    names += list(variables.columns) if isinstance(variables, pd.DataFrame) else []
    names += [variables.name] if isinstance(variables, pd.Series) else []
    labels = [] if state.subjects is None or not state.subjects.labelled else state.subjects.labels
    people = None if state.cohort is None else state.cohort.roster.person
    labels = [*labels, *([] if people is None else people.unique())]
    parts = [part for x in labels for part in (x if isinstance(x, tuple) else (x,))]
    safe = set(map(quote, names)) - set(map(quote, parts))
    numeric = any(not isinstance(x, str) for x in parts)
    as_numbers = {x.strip().lstrip("xX0").removesuffix(".0") for x in parts if isinstance(x, str)}

    def shown(match: re.Match[str]) -> str:
        text = match[0]
        if text[-1] in "'\"":
            return text if text in safe else _WITHHELD
        return _WITHHELD if numeric or text.removesuffix(".0") in as_numbers else text

    def cleaned(message: str) -> str:
        text = re.sub(f"{_QUOTED}|{_NUMBER}", shown, message)
        return re.sub(
            rf"{re.escape(_WITHHELD)}(, {re.escape(_WITHHELD)})+", "[labels withheld]", text
        )

    return cleaned
