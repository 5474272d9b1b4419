"""What is to become of each image of a study."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.importing.stacks import Stack

LEFT_OUT, FAILED = "left out", "NOT IMPORTED"
# Each of BIDS's forms goes by the suffix of its first file.
GRADIENT_ECHO_MAPS = ("phasediff", "phase1", "fieldmap")


@dataclass(eq=False)
class Scan:
    """The stacks that share a BIDS name. `volume` picks one repeat out of their images.

    `lacks_echoes` says which echoes only some of the parts had.
    """

    suffix: str
    stacks: list[Stack]
    volume: int | None = None
    lacks_echoes: str = ""

    @property
    def lead(self) -> Stack:
        return self.stacks[0]

    @property
    def images(self) -> list[ConvertedImage]:
        return [image for stack in self.stacks for image in stack.images]

    @property
    def digests(self) -> list[str]:
        return [image.digest for image in self.images]

    @property
    def lacks(self) -> str:
        """What was acquired and is not there, or nothing."""
        phrases = [image.lacks for image in self.images]
        if self.suffix in ("MEGRE", "T2starw", "MESE"):
            phrases += [self.lacks_echoes or self.lead.missing_echoes, self.lead.missing_coils]
        return "; ".join(dict.fromkeys(filter(None, phrases)))


@dataclass
class Plan:
    scans: list[Scan] = field(default_factory=list)
    verdicts: dict[ConvertedImage, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, images: Iterable[ConvertedImage], reason: str) -> None:
        self.verdicts |= dict.fromkeys(images, f"{LEFT_OUT}: {reason}")

    def refuse(self, images: Iterable[ConvertedImage], reason: str) -> None:
        """A second line of the reason gives the way on, if that is not to export them again."""
        self.verdicts |= dict.fromkeys(images, f"{FAILED}: {reason}")

    def is_sound(self, stacks: list[Stack]) -> bool:
        """If one of the stacks has a fault, all are refused."""
        faulty = [stack for stack in stacks if stack.fault]
        for stack in stacks if faulty else ():
            self.refuse(stack.images, stack.fault or faulty[0].fault)
        return not faulty
