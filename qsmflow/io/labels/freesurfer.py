"""FreeSurfer's numbering of structures, which FastSurfer, SynthSeg and QSIPrep share."""

import re
from collections.abc import Mapping
from pathlib import Path

_PAIRED = {
    "Cerebral-White-Matter": (2, 41), "Cerebral-Cortex": (3, 42), "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44), "Cerebellum-White-Matter": (7, 46), "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49), "Caudate": (11, 50), "Putamen": (12, 51), "Pallidum": (13, 52),
    "Hippocampus": (17, 53), "Amygdala": (18, 54), "Lesion": (25, 57), "Accumbens-area": (26, 58),
    "VentralDC": (28, 60), "undetermined": (29, 61), "vessel": (30, 62), "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79), "non-WM-hypointensities": (81, 82),
    "UnsegmentedWhiteMatter": (5001, 5002),
}  # fmt: skip
_UNPAIRED = {
    14: "3rd-Ventricle", 15: "4th-Ventricle", 16: "Brain-Stem", 24: "CSF", 72: "5th-Ventricle",
    77: "WM-hypointensities", 80: "non-WM-hypointensities", 85: "Optic-Chiasm", 251: "CC_Posterior",
    252: "CC_Mid_Posterior", 253: "CC_Central", 254: "CC_Mid_Anterior", 255: "CC_Anterior",
}  # fmt: skip
# In the order of their numbers. The DKT parcellation uses the same numbers, and omits a few.
_DESIKAN = (
    "unknown", "bankssts", "caudalanteriorcingulate", "caudalmiddlefrontal", "corpuscallosum",
    "cuneus", "entorhinal", "fusiform", "inferiorparietal", "inferiortemporal", "isthmuscingulate",
    "lateraloccipital", "lateralorbitofrontal", "lingual", "medialorbitofrontal", "middletemporal",
    "parahippocampal", "paracentral", "parsopercularis", "parsorbitalis", "parstriangularis",
    "pericalcarine", "postcentral", "posteriorcingulate", "precentral", "precuneus",
    "rostralanteriorcingulate", "rostralmiddlefrontal", "superiorfrontal", "superiorparietal",
    "superiortemporal", "supramarginal", "frontalpole", "temporalpole", "transversetemporal",
    "insula",
)  # fmt: skip
NAMES = {
    **{left: f"Left-{name}" for name, (left, _) in _PAIRED.items()},
    **{right: f"Right-{name}" for name, (_, right) in _PAIRED.items()},
    **_UNPAIRED,
    **{
        first + n: f"{part}-{name}"
        for first, part in ((1000, "ctx-lh"), (2000, "ctx-rh"), (3000, "wm-lh"), (4000, "wm-rh"))
        for n, name in enumerate(_DESIKAN)
    },
}
_DESTRIEUX = {*range(11100, 11176), *range(12100, 12176)}
_DEEP_NUCLEI = {n for name in ("Thalamus", "Caudate", "Putamen", "Pallidum") for n in _PAIRED[name]}
# Of the labelled voxels. A real result has all of them, and the AAL atlas, which also has the deep
# nuclei's numbers, has under half. The rest allows for a few labels that a user has added.
_LEAST_KNOWN_SHARE = 0.9
_IN_A_NAME = re.compile(r"aseg|aparc|wmparc|synthseg|f(ree|ast)surfer|dkt|desikan", re.IGNORECASE)


def built_in_names(path: Path, voxels: Mapping[int, int]) -> Mapping[int, str]:
    """FreeSurfer's names, if both the file's name and the `voxels` of each label bear them out."""
    known = sum(count for label, count in voxels.items() if label in NAMES or label in _DESTRIEUX)
    has_numbers = voxels.keys() >= _DEEP_NUCLEI and known >= _LEAST_KNOWN_SHARE * sum(
        voxels.values()
    )
    says_so = path.parent.name == "mri" or _IN_A_NAME.search(path.name)
    return NAMES if has_numbers and says_so else {}
