"""Recognise the deep nuclei by the names that atlases give them, and know where they lie."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Tissue(NamedTuple):
    """Round values for an adult at 3 T. Registration uses only their contrast."""

    chi: float  # ppm
    fa: float


FLUID, GREY, WHITE = Tissue(0.0, 0.05), Tissue(0.005, 0.15), Tissue(-0.025, 0.5)
NUCLEI = {
    "caudate": Tissue(0.05, 0.15),
    "putamen": Tissue(0.05, 0.15),
    "striatum": Tissue(0.05, 0.15),
    "accumbens": Tissue(0.01, 0.15),
    "pallidum": Tissue(0.13, 0.25),
    "ventral pallidum": Tissue(0.07, 0.25),
    "substantia nigra": Tissue(0.12, 0.45),
    "red nucleus": Tissue(0.1, 0.4),
    "subthalamic nucleus": Tissue(0.09, 0.45),
    "dentate nucleus": Tissue(0.08, 0.3),
    "thalamus": Tissue(0.005, 0.3),
}
# The mean and the standard deviations of the points of a brain in MNI space, in mm.
MNI_CENTRE, MNI_SPREADS = (0, -22, 10), (33, 40, 31)
# Roughly where the right one lies in MNI space: the ends of its axis and its radius, in mm.
PLACES = {
    "caudate": ((11, 15, 1), (15, 2, 18), 7.5),
    "putamen": ((21, 9, -1), (28, -9, 3), 8.5),
    "pallidum": ((15, 1, -2), (22, -8, -1), 5.5),
    "substantia nigra": ((9, -13, -14), (11, -21, -13), 3.5),
    "red nucleus": ((5, -19, -9), (5, -21, -9), 4),
}
# These two are only checked, and never put into a registration's model.
_ALL_PLACES = PLACES | {
    "thalamus": ((8, -9, 7), (16, -28, 6), 9),
    "dentate nucleus": ((14, -53, -33), (17, -63, -35), 6),
}
STRIATUM = ("caudate", "putamen")
# The rows of a region table that join a nucleus's parts and sides, in the order of display.
WHOLE_NUCLEI = (
    "whole caudate",
    "whole putamen",
    "whole pallidum",
    "whole substantia nigra",
    "whole red nucleus",
    "whole dentate nucleus",
    "whole thalamus",
)
# A name is a nucleus's only if it has one of these, and each other word is a side or names a part.
# So "putamen haemorrhage" is none. The first that fits decides.
_NAMES = {
    "ventral pallidum": r"ventral pallid\w*|pallidum ventral|vep",
    "accumbens": r"accumb\w*|ventral striatum|vent str|n acc|nacc?",
    "pallidum": r"(globus ?)?pallid(um|us)|gp[ei]?|[ap]gp|pall?",
    "putamen": r"putamen|(d|v|dl|vm|a|p)?(pu|put)",
    "caudate": r"caudat(e|us|um)|[apdv]?(ca|cd|cau|caud)",
    "striatum": r"caud\w* ?(and )?putam\w*|striatum|str",
    "substantia nigra": r"(substan[tc]ia ?)?nigra|sn(p?[cr])?",
    "red nucleus": r"red ?(n|nuc\w*)|ruber|rn|ru",
    "subthalamic nucleus": r"sub ?thalam(ic|icus|us)|stn|sth",
    "dentate nucleus": r"dentat(e|us)|dn",
    "thalamus": r"thalam(us|i|ic)|thal|(m ?pf|l ?pf|m ?pm|[rc]t|pp|[so])?tha|th|pulvinar",
}
_PARTS = (
    r"n|nuc|nucle(us|i)|proper|area|group|part|pars|segment|whole|of|the|and|\d+|head|body|tail|"
    r"shell|core|[dv]?[ap]|[dvmlei]|dl|vm|ant|post|inf|sup|lat|med|int|ext|(ex|in)tern(al?|us|um)|"
    r"(antero|postero|dorso|ventro|medio|latero|centro)?"
    r"(anterior|posterior|superior|inferior|dorsal|ventral|medial|median|lateral|central|rostral|caudal)"
)
_OWN_PARTS = {
    "substantia nigra": r"compacta|reticula(ta|ris)|p?[cr]|pbp|vta",
    "red nucleus": r"(parvo|magno)cellular",
    "dentate nucleus": r"cerebell(um|ar)",
    # Its nuclei in words, and as AAL3 and Melbourne's atlas abbreviate them; and dHCP's two parts.
    "thalamus": r"pulvinar|geniculate|intralaminar|reuniens|latero|medio|av|lp|vl|vp[lm]?|il|re|"
    r"md[lm]?|[lm]gn|pu[aiml]?|(va|vp|da|dp)[a-z]{1,2}|(pre|post)?(frontal|motor)|sensory|parietal|"
    r"temporal|occipital|(high|low) intensity part in t2",
}
# Only their capitals tell the hippocampus's CA and the cortical areas TH and PGp from the caudate,
# the thalamus and the posterior pallidum, pGP.
_NAMESAKES = re.compile(r"(?<![A-Za-z])(CA|TH|PGp)(?![A-Za-z])")
_SIDE = re.compile(r"\b(left|right|[lr]h?)\b")


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^[LR])(?=[A-Z][a-z]{3})", " ", name)
    return re.sub(r"[^a-z0-9]+", " ", spaced.lower())


def side_named(name: str) -> tuple[str, str]:
    """'l', 'r' or '' for a label's name, and the rest of the name in plain words."""
    words = _words(name)
    sides = {side[0] for side in _SIDE.findall(words)}
    return "".join(sides) if len(sides) == 1 else "", " ".join(_SIDE.sub("", words).split())


def nucleus_named(name: str) -> str | None:
    """The key in NUCLEI for a label such as 'Left-Putamen', 'GPe_RH' or 'L Red Nucleus'."""
    words = side_named(_NAMESAKES.sub("namesake", name))[1]
    for nucleus, own in _NAMES.items():
        part = f"({_PARTS}|{_OWN_PARTS.get(nucleus, _PARTS)})"
        if re.fullmatch(f"({part} )*({own})( {part})*", words):
            return nucleus
    return None


def distance_from_axis(nucleus: str, points: np.ndarray) -> np.ndarray:
    """The mm from points (3, n) in MNI space to a nucleus's axis, on their own side."""
    start, end, _ = _ALL_PLACES[nucleus]
    offsets = np.array([np.abs(points[0]), *points[1:]]) - np.reshape(start, (3, 1))
    axis = np.subtract(end, start)[:, None]
    along = np.clip((offsets * axis).sum(0) / np.sum(axis**2), 0, 1)
    return np.linalg.norm(offsets - along * axis, axis=0)


def whole_nuclei(names: Mapping[int, str]) -> dict[str, list[int]]:
    """The labels of each row in WHOLE_NUCLEI that has any, from the labels' names."""
    rows = {index: f"whole {nucleus_named(name)}" for index, name in names.items()}
    return {
        row: [index for index in rows if rows[index] == row]
        for row in WHOLE_NUCLEI
        if row in rows.values()
    }
