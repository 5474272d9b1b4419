"""What the import remembers, so that labels stay the same from one import to the next.

Each scan has a small file that is never changed. It holds labels and salted hashes: of UIDs, and,
by a deliberately slow function, of a person's ID, name, birth date and sex together.
"""

import hashlib
import hmac
import json
import secrets
from dataclasses import asdict, astuple, dataclass
from pathlib import Path

from qsmflow.errors import InputError
from qsmflow.io.bids.names import stem_of
from qsmflow.io.dicom.identity import Person, Study
from qsmflow.io.files.atomic import write_json
from qsmflow.io.files.text import read_json

FOLDER = Path("sourcedata", "qsmflow-import")
_SCRYPT = {"n": 2**15, "r": 8, "p": 1, "maxmem": 2**26, "dklen": 16}


@dataclass(frozen=True)
class ImportedScan:
    """A scan of the dataset. `person` and `study` are empty if its files did not say."""

    entities: dict[str, str]
    suffix: str
    protocol: str
    direction: str
    salt: str
    person: str
    study: str
    scan: str


class ImportRecord:
    def __init__(self, dataset: Path) -> None:
        self._folder = dataset / FOLDER
        self.scans = [self._read(path) for path in sorted(self._folder.glob("sub-*.json"))]
        salts = {scan.salt for scan in self.scans}
        if len(salts) > 1:
            raise InputError(
                f"{self._folder} mixes the records of two datasets. Import into a new folder."
            )
        self.salt = salts.pop() if salts else secrets.token_hex(16)
        self._people: dict[Person, str] = {}

    @staticmethod
    def _read(path: Path) -> ImportedScan:
        try:
            scan = ImportedScan(**read_json(path))
            labels = [scan.entities["sub"], scan.entities["ses"], *scan.entities.values()]
            if all(word.isalnum() for word in (*labels, *scan.entities, scan.suffix, scan.salt)):
                return scan
        except TypeError, KeyError, AttributeError:
            pass
        raise InputError(f"{path} is not as the import wrote it. Restore it from a backup.")

    def token(self, *facts: object) -> str:
        """A quick salted hash, for facts that cannot be guessed or are no secret."""
        return hmac.new(self.salt.encode(), json.dumps(facts).encode(), "sha256").hexdigest()[:32]

    def person_token(self, person: Person) -> str:
        if person.is_known and person not in self._people:
            facts = json.dumps(astuple(person)).encode()
            self._people[person] = hashlib.scrypt(facts, salt=self.salt.encode(), **_SCRYPT).hex()
        return self._people.get(person, "")

    def study_token(self, study: Study) -> str:
        return study.uid and self.token(self.person_token(study.person), study.uid)

    def save(self, scan: ImportedScan) -> None:
        write_json(self._folder / f"{stem_of(scan.entities)}_{scan.suffix}.json", asdict(scan))
