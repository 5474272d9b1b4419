"""Find an atlas of the TemplateFlow archive by its name, and fetch the files that are not on disk.

The client keeps an empty file for each that it has not fetched, so the folder is its own list of
what exists. The client is imported only if that folder lacks something.
"""

import importlib.util
import logging
import os
import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.io.atlas.file_names import (
    AtlasPaths,
    atlas_named_by,
    entities_of,
    find_atlas,
    find_template,
    has_content,
    resolution_rank,
)
from qsmflow.io.bids.names import EXTENSIONS
from qsmflow.io.files.atomic import write_bytes
from qsmflow.io.files.nifti import open_image
from qsmflow.io.files.tsv import read_label_names
from qsmflow.parameters import suggestion

logger = logging.getLogger("qsmflow")

NAME = re.compile(r"(tpl-)?[A-Za-z0-9]+(:((atlas|desc|cohort)-)?[A-Za-z0-9]+){0,3}")
_USUAL_TEMPLATE = "MNI152NLin2009cAsym"  # a short name means this one's atlas, if it has it
_PARTIAL_TEMPLATES = {"SUIT": "shows only the cerebellum and the brainstem"}
_INSTALL = (
    "Run `pip install '.[atlas]'` in qsmflow's folder, or `pip install templateflow`; or set "
    "TEMPLATEFLOW_HOME to a folder that `qsmflow-tool fetch-atlas` has filled."
)


@dataclass(frozen=True, order=True)
class _Entry:
    """One set of regions, and its file of labels at the best resolution."""

    template: str
    cohort: str
    atlas: str
    version: str
    labels: Path

    def __str__(self) -> str:
        cohort = self.cohort and f"cohort-{self.cohort}"
        return ":".join(filter(None, (self.template, cohort, self.atlas, self.version)))

    @property
    def obstacle(self) -> str:
        """Why it cannot be used, or nothing."""
        if why := _PARTIAL_TEMPLATES.get(self.template):
            return f"Its template {why}, and registration needs a whole brain."
        try:
            if has_content(table := find_atlas(self.labels).table):
                read_label_names(table)
        except InputError as error:
            return str(error)
        return ""


def templateflow_home() -> Path:
    """Where TemplateFlow's client keeps its files."""
    if home := os.environ.get("TEMPLATEFLOW_HOME"):
        return Path(home).expanduser().absolute()
    cache = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME")
    return Path(cache or "~/.cache").expanduser() / "templateflow"


def _entries(home: Path) -> list[_Entry]:
    resolutions = defaultdict(list)
    for pattern in ("tpl-*/tpl-*_dseg.nii*", "tpl-*/cohort-*/tpl-*_dseg.nii*"):
        for path in sorted(home.glob(pattern)):
            if path.name.endswith(EXTENSIONS) and (atlas := atlas_named_by(path)):
                tpl, cohort, desc = (
                    entities_of(path).get(k, "") for k in ("tpl", "cohort", "desc")
                )
                resolutions[tpl, cohort, atlas, desc].append(path)
    return sorted(_Entry(*key, max(same, key=resolution_rank)) for key, same in resolutions.items())


def _named(entries: Sequence[_Entry], name: str) -> list[_Entry]:
    """Those that [TEMPLATE:][cohort-N:]ATLAS[:VERSION] fits. ATLAS may lack its final digits."""
    words = name.lower().split(":")
    cohorts = {word.removeprefix("cohort-") for word in words if word.startswith("cohort-")}
    words = [word.rpartition("-")[2] for word in words if not word.startswith("cohort-")]

    def fitting(atlas_of: Any) -> list[_Entry]:
        found = []
        for entry in entries:
            full = [entry.template.lower(), atlas_of(entry.atlas.lower()), entry.version.lower()]
            if cohorts <= {entry.cohort} and words in (full, full[:2], full[1:], full[1:2]):
                found.append(entry)
        return found

    found = fitting(str) or fitting(lambda atlas: atlas.rstrip("0123456789"))
    plain = {(one.template, one.cohort, one.atlas) for one in found if not one.version}
    return [e for e in found if not e.version or (e.template, e.cohort, e.atlas) not in plain]


def _has_client() -> bool:
    return importlib.util.find_spec("templateflow") is not None


@contextmanager
def _client(root: Path, failure: str, **settings: Any) -> Iterator[Any]:
    try:
        from templateflow import TemplateFlowClient, conf

        yield TemplateFlowClient(root, s3_root=conf.TF_S3_ROOT, **settings)
    except Exception as error:  # the client passes on whatever requests, DataLad or pybids raise
        raise InputError(
            f"TemplateFlow could not {failure} ({type(error).__name__}: {error}). Run "
            "`qsmflow-tool fetch-atlas` where there is a network and TEMPLATEFLOW_HOME can be "
            "written, and then set TEMPLATEFLOW_HOME here to that folder, or to a copy of it."
        ) from error


def _lay_out(home: Path) -> None:
    """Add the list of files that comes with the client, which takes no network."""
    if _has_client() and not (home / ".datalad").exists():
        with _client(home, f"list its files in {home}") as client:
            if not client.cache.config.use_datalad:
                client.cache.update(local=True, overwrite=False, silent=True)


def _fetch(path: Path, home: Path, template: str) -> None:
    """The client writes in place, where a broken download would pass for the file ever after."""
    logger.info("Fetching %s from TemplateFlow, into %s.", path.name, home)
    failure = f"fetch {path.name}"
    if path.is_symlink():  # DataLad keeps this folder, and checks what it fetches
        with _client(home, failure) as client:
            names = {"res": "resolution", "seg": "segmentation", "tpl": "template"}
            query = {
                names.get(key, key): int(value) if key == "res" else value
                for key, value in entities_of(path).items()
            }
            suffix, _, extension = path.name.rpartition("_")[2].partition(".")
            client.get(**{"desc": None} | query, suffix=suffix, extension=extension)
        return
    with (
        tempfile.TemporaryDirectory(prefix="qsmflow-") as scratch,
        _client(Path(scratch), failure, use_datalad=False) as client,
    ):
        fetched = Path(scratch, path.relative_to(home))
        fetched.parent.mkdir(parents=True)
        fetched.touch()
        client.get(template)
        if path.name.endswith(EXTENSIONS):
            open_image(fetched).read_stored()
        else:
            read_label_names(fetched)
        write_bytes(path, fetched.read_bytes())


def _ensure_fetched(paths: Iterable[Path], home: Path, template: str) -> None:
    for path in (path for path in paths if not has_content(path)):
        if not _has_client():
            raise InputError(f"{path} has not been fetched. {_INSTALL}")
        _fetch(path, home, template)


def _usable(entries: Iterable[_Entry]) -> list[_Entry]:
    return [entry for entry in entries if not entry.obstacle]


def usable_atlases() -> list[str]:
    """The full name of each atlas that has a T1-weighted template and a table of names."""
    _lay_out(home := templateflow_home())
    if not (found := _usable(_entries(home))):
        raise InputError(f"{home} has no atlas that can be used. {_INSTALL}")
    return list(map(str, found))


def _offer(entries: Sequence[_Entry]) -> str:
    names: list[str] = []
    for entry in entries:
        if (name := f"{entry.template}:{entry.atlas}") not in names and not entry.obstacle:
            names.append(name)
    offer = f"These can be used: {', '.join(names)}." if names else ""
    return offer if _has_client() else f"{offer} TemplateFlow's client is missing. {_INSTALL}"


def _choose(entries: Sequence[_Entry], name: str, home: Path) -> _Entry:
    if not (named := _named(entries, name)):
        raise InputError(
            f"The atlas '{name}' is not a folder, nor one of TemplateFlow's in {home}. "
            + _offer(entries).strip()
        )
    if not (usable := _usable(named)):
        raise InputError(
            f"{named[0]} cannot be used. {named[0].obstacle} {_offer(entries).strip()}"
        )
    templates = {entry.template for entry in usable}
    templates = templates & {_USUAL_TEMPLATE} or templates
    # Whatever happens to be fetched, one name must mean one set of regions.
    if sum(entry.template in templates for entry in named) > 1:
        versions = ", ".join(str(entry) for entry in usable if entry.template in templates)
        raise InputError(
            f"TemplateFlow has several atlases called {name}. Give one of: {versions}."
        )
    return next(entry for entry in usable if entry.template in templates)


def from_templateflow(name: str) -> AtlasPaths:
    """The files of the atlas with that name, all of them on disk."""
    home = templateflow_home()
    if not _usable(_named(entries := _entries(home), name)):
        _lay_out(home)
        entries = _entries(home)
    entry = _choose(entries, name, home)
    files = find_atlas(entry.labels)
    _ensure_fetched(files.all, home, entry.template)
    return files


def template_from_templateflow(name: str, cohort: str = "") -> tuple[Path, Path | None]:
    """A template's T1-weighted image and its brain mask, if it needs one, both on disk."""
    home = templateflow_home()
    folder = home / f"tpl-{name}" / (cohort and f"cohort-{cohort}")
    if not folder.is_dir():
        _lay_out(home)
    if name in _PARTIAL_TEMPLATES:
        raise InputError(
            f"{name} {_PARTIAL_TEMPLATES[name]}, and registration needs a whole brain."
        )
    if not any(folder.glob("tpl-*_T1w.nii*")):
        found = (path.parent.relative_to(home) for path in home.glob("tpl-*/**/tpl-*_T1w.nii*"))
        known = {":".join(place.parts).removeprefix("tpl-") for place in found}
        wanted = ":".join(filter(None, [name, cohort and f"cohort-{cohort}"]))
        raise InputError(
            f"--output-spaces names {wanted}, which is not T1w, the atlas's space, or a T1-weighted "
            f"template in {home}. {suggestion(wanted, {'T1w', *known})}"
            + f" {_INSTALL}"
            * (not _has_client())
        )
    image, mask = find_template(folder)
    _ensure_fetched(filter(None, (image, mask)), home, name)
    return image, mask


def template_at_resolution(template: Path, label: str) -> Path | None:
    """An image beside a template that has that res- label, on disk."""
    own = entities_of(template)
    alike = [
        path
        for path in sorted(template.parent.glob(f"tpl-{own.get('tpl')}_*res-*.nii*"))
        if entities_of(path).get("res", "").lstrip("0") == label.lstrip("0")
        and path.name.partition(".")[0].endswith(("_T1w", "_desc-brain_mask"))
    ]
    if not (path := next(filter(has_content, alike), next(iter(alike), None))):
        return None
    if template.is_relative_to(home := templateflow_home()):
        _ensure_fetched([path], home, own["tpl"])
    return path
