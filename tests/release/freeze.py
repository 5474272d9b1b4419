"""Freeze the importable qsmflow in a folder named after its version, which the tests then hold to.

With the release installed or on PYTHONPATH, run in tests/: python -m release.freeze
"""

import base64
import io
import json
import re
import shutil
import tempfile
from pathlib import Path

from PIL import Image

from qsmflow import __version__
from qsmflow.cli import app

from . import runs
from .surface import Surface

HERE = Path(__file__).resolve().parent


def _run(folder, *flags, **voxels):
    runs.write_inputs(folder, **voxels)
    shutil.copy(HERE / "config.toml", folder)
    for level in ("participant", "group"):
        words = [folder / "bids", folder / "out", level, *flags]
        if app.main([str(word) for word in words]):
            raise SystemExit(f"The {level} level failed, so nothing is frozen.")
    shutil.rmtree(folder / "out/work")
    return folder / "out"


def _write_json(path, sections):
    """One line for each owner, so that a search shows what a word belongs to."""

    def lines(section):
        pairs = (json.dumps({key: section[key]}, separators=(",", ":")) for key in sorted(section))
        return ",\n".join(pair[1:-1] for pair in pairs)

    body = ",\n".join(f'"{name}":{{\n{lines(section)}\n}}' for name, section in sections.items())
    path.write_text(f"{{{body}}}\n")


def _surface():
    found = vars(Surface())
    return found | {"names": {owner: words for owner, words in found["names"].items() if words}}


def _shared_once(names):
    """Sidecars have most of their keys in common, so files are listed by the keys that they have."""
    files = {}
    for name, words in names.items():
        for word in words or [""]:
            files.setdefault(word, []).append(name)
    groups = {}
    for word, owners in files.items():
        groups.setdefault(" ".join(owners), []).extend(filter(None, [word]))
    return groups


def _thumbnail(match):
    picture = Image.open(io.BytesIO(base64.b64decode(match[0])))
    picture.reduce(16).save(small := io.BytesIO(), "JPEG", quality=30, optimize=True)
    return base64.b64encode(small.getvalue()).decode()


def _keep_derivatives(output, target):
    """As written, except that paths start with /data, and the bulky pictures are shrunk."""
    for page in output.glob("*.html"):
        page.unlink()
    for path in output.rglob("*.json"):
        text = path.read_text("utf-8").replace(output.parent.as_uri(), "file:///data")
        text = re.sub(r'(?<="jpeg": ")[^"]+', _thumbnail, text)
        path.write_text(text.replace(str(output.parent), "/data"), "utf-8")
    shutil.copytree(output, target)


def main():
    target = HERE / __version__
    if target.exists():
        raise SystemExit(f"{target} exists. A release is frozen once.")
    with tempfile.TemporaryDirectory() as scratch:
        full, small, plain, masked = (
            Path(scratch, name).resolve() for name in ("full", "small", "plain", "masked")
        )
        files = _shared_once(runs.written_names(_run(full, "--config-file", full / "config.toml")))
        flags = ("--config-file", small / "config.toml", "--no-save-intermediate")
        output = _run(small, *flags, gre_voxel=(7, 7, 7), dwi_voxel=(14, 14, 14))
        _run(plain)
        results = {
            "files": files,
            "fingerprints": runs.fingerprints(full),
            "default fingerprints": runs.fingerprints(plain, runs.DEFAULT_MAPS),
            "report": runs.shown_in(output / "sub-01.html"),
        }
        _keep_derivatives(output, target / "derivatives")
        maps = _run(masked, "--derivatives", masked / "masks")
        (target / "maps").mkdir()
        for name in runs.STORED_MAPS:
            shutil.copy(maps / runs.DEFAULT_MAPS[name], target / "maps")
    shutil.copy(HERE / "config.toml", target)
    _write_json(target / "surface.json", _surface())
    _write_json(target / "results.json", results)


if __name__ == "__main__":
    main()
