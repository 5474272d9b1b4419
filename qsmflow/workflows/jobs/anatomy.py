"""Choose a scan's T1w, and tell which of the images supplied for it lie on a T1w."""

import logging
from functools import cached_property
from pathlib import Path
from typing import Any

from qsmflow.io.bids.anatomicals import Placement, find_t1w, place
from qsmflow.io.bids.discovery import FileGroup
from qsmflow.io.files.nifti import Image, open_image
from qsmflow.stages.t1w import NO_T1W
from qsmflow.workflows.jobs.job import Run

logger = logging.getLogger("qsmflow")


class Anatomy:
    """No T1w is looked for until something may need one."""

    def __init__(self, group: FileGroup, run: Run) -> None:
        self._group, self._run = group, run
        self._choice = run.options.selection.t1w
        self._placed: dict[str, tuple[Path, Placement]] = {}

    @cached_property
    def _candidates(self) -> list[Path]:
        if self._choice == NO_T1W:
            return []
        run, own = self._run, [file.path for file in self._group.files]
        return find_t1w(
            run.bids_dir, run.external_derivatives, self._group.entities, self._choice, own
        )

    def place(self, role: str, path: Path, scan: Image) -> Image:
        """Decide where an image lies. Returns the image to check it against, by their headers."""
        if space := self._group.entities.get("space"):
            found = Placement(None, f"the scan is in the space {space} already")
        elif self._choice == NO_T1W:
            found = Placement(None, "no T1w was to be used")
        else:
            found = place(path, scan.grid, self._candidates, is_mask=role == "brain_mask")
        self._placed[role] = path, found
        return open_image(path) if found.t1w else scan

    def forget(self, role: str) -> None:
        self._placed.pop(role, None)

    def added_to(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """A scan's inputs, with the T1w if anything needs it, and with where each image lies."""
        inputs, given, placed = dict(inputs), self._run.options.given, self._placed
        for path, found in dict.fromkeys(placed.values()):
            logger.info("%s: %s", self._group.name, found.text(path))
        if placed:
            inputs["placements"] = {
                role: found.as_record(path) for role, (path, found) in placed.items()
            }
        if "brain_mask" in placed and placed["brain_mask"][1].t1w:
            # The stages before the alignment cannot use it.
            inputs["t1w_brain_mask"] = inputs.pop("brain_mask")
        t1w = [found.t1w for _, found in placed.values() if found.t1w]
        # Labels need only the image that they lie on, but the transform that is written is the T1w's.
        if t1w or given.keys() & {"t1w", "atlas", "output_spaces"}:
            t1w = list(dict.fromkeys([*self._candidates[:1], *t1w]))
        if t1w:
            inputs |= {"t1w": t1w[0]} | ({"other_t1w": t1w[1:]} if t1w[1:] else {})
            others = f" It is the best of {len(self._candidates)}; --t1w chooses another."
            has_choice = len(self._candidates) > 1 and not self._choice
            logger.info("%s: its T1w is %s.%s", self._group.name, t1w[0], others * has_choice)
        return inputs
