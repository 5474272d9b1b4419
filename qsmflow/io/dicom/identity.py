"""Whose study it is, and keeping that out of what is printed."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Self

PERSON_KEYS = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")
_PLACEHOLDER = re.compile(r"(anon[a-z]*|unknown|none|null|na|removed|deidentified|patient|[0x])*")
_PLAIN_FOLDER = re.compile(r"(dicom|scans?|s|se|ser|series|st|pa)?[_-]?\d{0,4}", re.IGNORECASE)
# Zips, and Siemens's files, are named for the patient even if the headers are anonymous.
_NAMED_START = re.compile(r"^.+?(?=\.MR\.|\.zip$)", re.IGNORECASE)
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ß": "ss"})
_SHORTEST_INSIDE_A_WORD = 3


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFC", text).lower())


@dataclass(frozen=True, order=True, repr=False)
class Person:
    """Two studies are of one person only if all of this agrees."""

    identifier: str = ""
    name: str = ""
    birth: str = ""
    sex: str = ""

    @classmethod
    def of(cls, identifier: str, name: str, birth: str, sex: str) -> Self:
        return cls(identifier.strip(), " ".join(_words(name)), re.sub(r"\D", "", birth), sex)

    @property
    def is_known(self) -> bool:
        """False if the ID and the name are blank, or placeholders that an anonymiser wrote."""
        return not all(
            _PLACEHOLDER.fullmatch("".join(_words(text))) for text in (self.identifier, self.name)
        )

    def resembles(self, other: Person) -> bool:
        """Whether two people share an ID, or a name and birth date, as after a typing error."""
        same_id = bool(self.identifier) and self.identifier == other.identifier
        same_name = bool(self.name) and (self.name, self.birth) == (other.name, other.birth)
        return self != other and self.is_known and (same_id or same_name)


@dataclass(frozen=True, order=True)
class Study:
    """One visit. `uid` is empty if the files do not say; `place` then tells studies apart."""

    moment: str = field(compare=False)  # YYYYMMDDHHMMSS, or less
    person: Person
    uid: str
    place: str = ""


def _spellings(person: Person) -> Iterable[str]:
    for word in person.name.split():
        plain = "".join(c for c in unicodedata.normalize("NFD", word) if c.isascii())
        forms = (word, plain, word.translate(_UMLAUTS), re.sub(r"[^a-z0-9]", "_", word))
        yield from (re.escape(form) for form in forms if len(form.strip("_")) > 1)
    if parts := _words(person.identifier):
        yield r"[\W_]?".join(map(re.escape, parts))
    if len(person.birth) == 8:
        year, month, day = (
            f"({person.birth[:2]})?{person.birth[2:4]}",
            *re.findall("..", person.birth[4:]),
        )
        for order in ((year, month, day), (day, month, year), (month, day, year)):
            yield r"[\W_]?".join(order)


class Censor:
    """Blanks the names, IDs and birth dates of some people."""

    def __init__(self, people: Iterable[Person]) -> None:
        spellings = sorted({s for p in people for s in _spellings(p)}, key=len, reverse=True)
        patterns = [
            s if len(s) >= _SHORTEST_INSIDE_A_WORD else rf"(?<![^\W_]){s}(?![^\W_])"
            for s in spellings
        ]
        self._pattern = re.compile("|".join(patterns) or "(?!)", re.IGNORECASE)

    def text(self, text: str) -> str:
        printable = "".join(c if c.isprintable() else "?" for c in text)
        return self._pattern.sub("*", unicodedata.normalize("NFC", printable))

    def file(self, name: PurePosixPath) -> str:
        """A folder may be named for a patient in any way, so only one like SE0005 is shown."""
        folders = [part if _PLAIN_FOLDER.fullmatch(part) else "*" for part in name.parts[:-1]]
        return self.text("/".join([*folders, _NAMED_START.sub("*", name.name)]))
