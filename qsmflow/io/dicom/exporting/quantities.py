"""The maps that can be exported, and how each is recognised and shown."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from qsmflow.errors import InputError
from qsmflow.io.bids.names import BidsName


@dataclass(frozen=True)
class Quantity:
    """`units` are the sidecar's, `code` is UCUM's, and `endings` are those of the file's name."""

    title: str
    word: str  # for ImageType
    units: str
    code: str
    meaning: str
    window: tuple[float, float]
    endings: str
    factor: float = 1.0

    def in_ppb(self) -> Quantity:
        if self.units != "ppm":
            raise InputError("--ppb is for susceptibility only. Leave it out.")
        window = (1000 * self.window[0], 1000 * self.window[1])
        return replace(self, code="[ppb]", meaning="ppb", window=window, factor=1000.0)


_CHI = "chimap|chi|qsm|susceptibility"
QUANTITIES = {
    "chi": Quantity("QSM", "QSM", "ppm", "[ppm]", "ppm", (-0.15, 0.15), _CHI),
    "paramagnetic": Quantity(
        "Paramagnetic QSM", "QSM_PARA", "ppm", "[ppm]", "ppm", (0, 0.2), "paramagnetic"
    ),
    "diamagnetic": Quantity(
        "Diamagnetic QSM", "QSM_DIA", "ppm", "[ppm]", "ppm", (-0.1, 0), "diamagnetic"
    ),
    "r2star": Quantity("R2*", "R2_STAR_MAP", "1/s", "/s", "1/s", (0, 60), "r2star(map)?"),
    "swi": Quantity("SWI", "SWI", "arbitrary", "1", "no units", (0, 1.5), "swi"),
    "minip": Quantity("SWI minIP", "MIN_IP", "arbitrary", "1", "no units", (0, 1.2), "minip"),
    "fa": Quantity("FA", "FA", "", "1", "no units", (0, 1), "fa"),
}
_SYNONYMS = {"1/s": ("s^-1", "s-1", "Hz"), "arbitrary": ("1", "a.u."), "": ("1", "arbitrary")}


def kind_of(path: Path, units: str, given: str | None) -> str:
    """The key in QUANTITIES. `units` are the sidecar's, or empty."""
    name = BidsName.of(path)
    ending = name.entities.get("param", name.suffix).rpartition("-")[2].lower()
    kind = given or next((k for k, q in QUANTITIES.items() if re.fullmatch(q.endings, ending)), "")
    if not given and kind == "chi" and name.entities.get("desc") in ("paramagnetic", "diamagnetic"):
        kind = name.entities["desc"]
    if not kind:
        raise InputError(
            f"The name of {path} does not say that it is χ, R2*, SWI or FA. If it is, give --kind."
        )
    quantity = QUANTITIES[kind]
    if units not in ("", quantity.units, *_SYNONYMS.get(quantity.units, ())):
        raise InputError(
            f"{path} has the Units '{units}', but {quantity.title} is exported from a map in "
            f"{quantity.meaning}. Give such a map, or the right --kind."
        )
    return kind
