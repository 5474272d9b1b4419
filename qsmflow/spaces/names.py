"""The spaces that a user can ask for, spelled as in fMRIPrep."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from qsmflow.errors import InputError

T1W = "T1w"
_SPELLINGS = {"anat": T1W, "t1w": T1W}
_NATIVE = ("orig", "native")  # the scan's own, in which the maps are always written
_MODIFIER = re.compile(r"cohort-[A-Za-z0-9]+|res-(native|0*[1-9]\d*|\d+(p\d+)?mm)")


class OutputSpace(NamedTuple):
    """The T1w's space or a template's, and what follows res-, if anything does."""

    name: str
    cohort: str = ""
    resolution: str = ""

    @property
    def space(self) -> str:
        """Its label in a file's name."""
        return self.name + (self.cohort and f"Cohort{self.cohort}")

    @property
    def label(self) -> str:
        """What follows space- in a map's name."""
        return self.space + (self.resolution and f"_res-{self.resolution}")

    @property
    def millimetres(self) -> float:
        """The voxel size that its resolution stands for, unless a template's own files say otherwise."""
        return float(self.resolution.removesuffix("mm").replace("p", "."))


def output_spaces(words: Iterable[str] | None) -> list[OutputSpace]:
    """From words such as T1w or MNI152NLin2009cAsym:res-1:res-2."""
    spaces = []
    for word in words or ():
        name, *modifiers = word.split(":")
        values = {
            key: [text.partition("-")[2] for text in modifiers if text.startswith(key)] or [""]
            for key in ("cohort", "res")
        }
        is_valid = re.fullmatch("[A-Za-z0-9]+", name) and all(map(_MODIFIER.fullmatch, modifiers))
        if not is_valid or any(re.fullmatch("[0p]+mm", size) for size in values["res"]):
            raise InputError(
                f"--output-spaces cannot be '{word}'. Give T1w or the name of a template, and after "
                "it perhaps a resolution, as in T1w:res-native, T1w:res-1p5mm or MNI152NLin6Asym:res-2."
            )
        spaces += [
            OutputSpace(_SPELLINGS.get(name.lower(), name), cohort, size)
            for cohort in values["cohort"]
            for size in values["res"]
            if name not in _NATIVE
        ]
    return list(dict.fromkeys(spaces))
