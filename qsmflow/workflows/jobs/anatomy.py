"""Choose a scan's T1w, and tell which of the images supplied for it lie on a T1w."""

import logging
from functools import cached_property
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.t1w import T1W_UNUSABLE
from qsmflow.io.bids.anatomicals import Placement, find_t1w, place
from qsmflow.io.bids.discovery import FileGroup
from qsmflow.io.files.nifti import Image, open_image
from qsmflow.io.labels.search import is_surfers
from qsmflow.spaces.names import T1W, output_spaces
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
        # QSIPrep's space-T1w is not FreeSurfer's, as QSIPrep turns the T1w first.
        if (space := self._group.entities.get("space")) and not is_surfers(path):
            found = Placement(None, f"the scan is in the space {space} already")
        elif self._choice == NO_T1W:
            found = Placement(None, "no T1w was to be used")
        else:
            is_mask, is_chosen = role == "brain_mask", bool(self._choice)
            found = place(path, scan.grid, self._candidates, is_mask=is_mask, is_chosen=is_chosen)
        self._placed[role] = path, found
        return open_image(path) if found.t1w else scan

    def forget(self, role: str) -> None:
        self._placed.pop(role, None)

    def _best(self) -> list[Path]:
        """The best T1w, unless there is none that can be opened."""
        for path in self._candidates[:1]:
            try:
                open_image(path)
            except InputError as error:
                report(T1W_UNUSABLE, path=path, cause=error)
                return []
        return self._candidates[:1]

    def _check_spaces(self, *, has_t1w: bool) -> None:
        for space in output_spaces(self._run.options.given.get("output_spaces")):
            if space.label == self._group.entities.get("space"):
                raise InputError(
                    f"Its name has space-{space.label}, so --output-spaces {space.label} would overwrite "
                    f"its own maps. Leave that space out, or add a resolution, as in {space.label}:res-1mm."
                )
            if space.name == T1W and not has_t1w:
                name = self._group.name
                logger.info("%s has no T1w, so it will lack space-%s.", name, space.label)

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
            t1w = list(dict.fromkeys([*self._best(), *t1w]))
        self._check_spaces(has_t1w=bool(t1w))
        if t1w:
            inputs |= {"t1w": t1w[0]} | ({"other_t1w": t1w[1:]} if t1w[1:] else {})
            others = f" It is the best of {len(self._candidates)}; --t1w chooses another."
            has_choice = len(self._candidates) > 1 and not self._choice
            logger.info("%s: its T1w is %s.%s", self._group.name, t1w[0], others * has_choice)
        return inputs
