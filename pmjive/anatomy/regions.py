"""Find the region in a feature's name, as FreeSurfer, ADNI and ENIGMA tables spell it."""

import re
from collections.abc import Iterable, Sequence

Region = tuple[int, str]  # the hemisphere, 0 for the left, and the atlas's own name

_SIDES = {"left": 0, "right": 1, "lh": 0, "rh": 1, "l": 0, "r": 1}
#: ENIGMA's short names and two of its misspellings, and FreeSurfer 7's thalamus.
_ALIASES = {
    "thalamusproper": ("thalamus", "thal"),
    "caudate": ("caud",),
    "putamen": ("put",),
    "pallidum": ("pal",),
    "hippocampus": ("hippo",),
    "amygdala": ("amyg",),
    "accumbensarea": ("accumbens", "accumb"),
    "entorhinal": ("entorhil",),
    "supramarginal": ("supramargil",),
}
_NOT_REGIONS = ("", "unknown", "medialwall")


class Matcher:
    def __init__(self, names: Sequence[Iterable[str]]) -> None:
        """`names` are those of the left hemisphere's regions, then the right's."""
        self.known = [
            {
                spelling: name
                for name in side
                for spelling in ("".join(_words(name)), *_ALIASES.get(name, ()))
                if spelling not in _NOT_REGIONS
            }
            for side in names
        ]

    def __call__(self, feature: object) -> Region | None:
        """The longest run of whole words that is a region, so precuneus is never cuneus."""
        words = _words(" ".join(map(str, feature)) if isinstance(feature, tuple) else str(feature))
        if "wm" in words:  # the white matter beneath a region
            return None
        spans = [(i, j) for i in range(len(words)) for j in range(i + 1, len(words) + 1)]
        for i, j in sorted(spans, key=lambda span: -len("".join(words[slice(*span)]))):
            run = "".join(words[i:j])
            sides = [side for side, known in enumerate(self.known) if run in known]
            said = {_SIDES[x] for x in words[:i] + words[j:] if x in _SIDES}
            if len(sides := [x for x in sides if x in said or not said]) == 1:
                return sides[0], self.known[sides[0]][run]
            for prefix, side in _SIDES.items():  # as in Lhippo
                if run.startswith(prefix) and run[len(prefix) :] in self.known[side]:
                    return side, self.known[side][run[len(prefix) :]]
        return None


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
