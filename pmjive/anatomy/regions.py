"""Find the region that a feature's name stands for, as FreeSurfer, ADNI and ENIGMA spell it.

A name is a hemisphere, a region's whole name, and words for the measure. Any further anatomical
word makes it another structure: the precentral sulcus is not the precentral gyrus.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

Region = tuple[int, str]  # the hemisphere, 0 for the left, and the atlas's own name

_SIDES = {"left": 0, "right": 1, "lh": 0, "rh": 1, "l": 0, "r": 1}
#: ENIGMA's short names and two of its misspellings, and FreeSurfer 7's thalamus.
_ALIASES = {
    "thalamusproper": ("thalamus", "thal"),
    "caudate": ("caud", "caudatenucleus"),
    "putamen": ("put",),
    "pallidum": ("pal",),
    "hippocampus": ("hippo",),
    "amygdala": ("amyg",),
    "accumbensarea": ("accumbens", "accumb", "nucleusaccumbens"),
    "entorhinal": ("entorhil",),
    "supramarginal": ("supramargil",),
}
_NOT_REGIONS = ("", "unknown", "medialwall")
#: Words that say what was measured, or that add nothing to a region's name.
_MEASURE = re.compile(
    r"thick(ness)?(avg|std)?|surf(ace|avg|area)?|area|(gr[ae]y)?vol(ume)?|(mean|gaus)?curv(ature)?"
    r"|(fold|curv)ind|lgi|suvr?|ct|sa|cbf|mm|mean|average|avg|median|std|sd|total|whole|norm|z"
    r"|ctx|cortex|cortical|gyrus|gr[ae]y|matter|gm|roi|aparc|aseg|dkt?|hemi(sphere)?|of|in|the"
)
#: Words for another structure, or for a part of one.
_ANATOMY = re.compile(
    r"[gs]|wm|white|sulc(us|i)|fis(sure)?|cingul\w*|tract\w*|fascicul\w*|radiation|bundle|skeleton"
    r"|blade|fornix|capsule|vent(ricle)?|horn|nucle\w+|subfield|ca|dg|head|body|tail|pole|part"
    r"|div(ision)?|lob(e|ule)|operc\w*|junction|transition|ant(erior)?|post(erior)?|sup(erior)?"
    r"|inf(erior)?|mid(dle)?|med(ial)?|lat(eral)?|dors(al)?|ventral|rost(ral)?|caudal|core|shell"
    r"|front(al)?|temp(oral)?|pariet(al)?|occip(ital)?|orbit(al)?|pre|para|ex?ternal|internal"
)


class Matcher:
    def __init__(self, names: Sequence[Iterable[str]]) -> None:
        """`names` are those of the left hemisphere's regions, then the right's."""
        self.known = [
            {
                spelling: name
                for name in side
                for spelling in (_joined(_words(name)), *_ALIASES.get(name, ()))
                if spelling not in _NOT_REGIONS
            }
            for side in names
        ]

    def __call__(self, features: Iterable[object]) -> list[Region | None]:
        """An unfamiliar word is taken for a measure if it goes with several regions."""
        parsed = [self._parse(feature) for feature in features]
        regions = defaultdict(set)
        for region, unfamiliar in parsed:
            if region:
                regions[unfamiliar].add(region[1])
        return [x if not words or len(regions[words]) > 1 else None for x, words in parsed]

    def _parse(self, feature: object) -> tuple[Region | None, tuple[str, ...]]:
        """The region, and the name's unfamiliar words."""
        words = _words(" ".join(map(str, feature)) if isinstance(feature, tuple) else str(feature))
        region, before, after = self._longest(words)
        rest = [x for x in before + after if x not in _SIDES and not _MEASURE.fullmatch(x)]
        if any(map(_ANATOMY.fullmatch, rest)) or self._longest(["lh", *rest])[0]:
            return None, ()
        numbered = after and after[0].isdigit() and len(after[0]) < 3  # as parts of a region are
        return None if numbered else region, tuple(x for x in rest if not x.isdigit())

    def _longest(self, words: list[str]) -> tuple[Region | None, list[str], list[str]]:
        """The longest run of whole words that is a region, and the words on either side of it."""
        spans = [(i, j) for i in range(len(words)) for j in range(i + 1, len(words) + 1)]
        for i, j in sorted(spans, key=lambda span: -len("".join(words[slice(*span)]))):
            run = _joined(words[i:j])
            around = (words[:i], words[j:])
            sides = [side for side, known in enumerate(self.known) if run in known]
            said = {_SIDES[x] for x in words[:i] + words[j:] if x in _SIDES}
            sides = [x for x in sides if x in said or not said]
            if len(sides) == 1:
                return (sides[0], self.known[sides[0]][run]), *around
            for prefix, side in _SIDES.items():  # as in Lhippo
                if run.startswith(prefix) and run[len(prefix) :] in self.known[side]:
                    return (side, self.known[side][run[len(prefix) :]]), *around
        return None, [], []


def _words(name: str) -> list[str]:
    """Without "and", since Destrieux's names have it as a word, as "&" or, from R, as a dot."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return [x for x in re.findall(r"[a-z]+|\d+", spaced) if x != "and"]


def _joined(words: list[str]) -> str:
    """Numbers stay apart, so that parcel 1_1 is not parcel 11."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))
