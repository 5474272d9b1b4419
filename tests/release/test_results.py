"""What a release wrote still opens, and its configuration still gives its files and maps."""

import json
import shutil
from collections import Counter
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests import scans
from tests.release import runs

# Relative to the map's norm. Another processor rounds differently, and may iterate once more.
TOLERANCES = {"chi": 5e-3, "r2star": 1e-4, "tensor": 1e-4}
DEFAULT_TOLERANCE = 0.02
# The default maps that a later release has changed on purpose.
IMPROVED_SINCE = {"0.2.0": {"chi"}, "0.3.0": set()}
CHI_TOLERANCE = 0.5e-3  # ppm rms, by which the default map in a given mask may differ from 0.3.0's


@pytest.fixture(scope="module")
def frozen(release):
    return json.loads((release / "results.json").read_text())


@pytest.fixture(scope="module")
def rerun(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rerun")
    runs.write_inputs(folder)
    config = shutil.copy(release / "config.toml", folder)
    for level in ("participant", "group"):
        scans.succeeded(scans.run_app(folder, "--config-file", config, level=level))
    return folder


@pytest.fixture
def old_output(release, tmp_path):
    """Without the group's tables, and with the raw data gone."""
    unwanted = shutil.ignore_patterns("group_*")
    return shutil.copytree(release / "derivatives", tmp_path / "out", ignore=unwanted)


def test_every_file_key_and_column_is_still_written(frozen, rerun):
    written = runs.written_names(rerun / "out")
    promised = [(name, words) for names, words in frozen["files"].items() for name in names.split()]
    assert not {name for name, _ in promised} - written.keys()
    assert not {
        (name, word)
        for name, words in promised
        for word in words
        if not any(f"{key}.".startswith(f"{word}.") for key in written[name])
    }


def relative_distances(found, expected):
    return {
        name: np.linalg.norm(np.subtract(found[name], sums)) / np.linalg.norm(sums)
        for name, sums in expected.items()
    }


def test_maps_are_unchanged(frozen, rerun):
    distances = relative_distances(runs.fingerprints(rerun), frozen["fingerprints"])
    for name in distances.keys() - TOLERANCES.keys():
        assert distances[name] < 1e-4, f"the {name} has changed, so the maps cannot be compared"
    assert not {
        name: distances[name] for name, most in TOLERANCES.items() if distances[name] > most
    }


@pytest.fixture(scope="module")
def default_fingerprints(tmp_path_factory):
    runs.write_inputs(folder := tmp_path_factory.mktemp("defaults"))
    scans.succeeded(scans.run_app(folder))
    return runs.fingerprints(folder, runs.DEFAULT_MAPS)


@pytest.mark.parametrize("version", IMPROVED_SINCE)
def test_default_maps_change_only_on_purpose(version, default_fingerprints):
    results = json.loads(Path(__file__).with_name(version).joinpath("results.json").read_text())
    distances = relative_distances(default_fingerprints, results["default fingerprints"])
    changed = {name for name, distance in distances.items() if distance > DEFAULT_TOLERANCE}
    assert changed == IMPROVED_SINCE[version], distances


def test_the_default_susceptibility_in_a_given_mask_need_not_be_made_again(tmp_path):
    runs.write_inputs(tmp_path)
    scans.succeeded(
        scans.run_app(tmp_path, "--derivatives", tmp_path / "masks", "--modality", "qsm")
    )
    paths = [Path(runs.DEFAULT_MAPS[name]) for name in runs.STORED_MAPS]
    chi, mask = (nib.load(tmp_path / "out" / path).get_fdata() for path in paths)
    stored = Path(__file__).with_name("0.3.0") / "maps"
    old_chi, old_mask = (nib.load(stored / path.name).get_fdata() for path in paths)
    assert np.array_equal(mask, old_mask)
    assert np.sqrt(np.mean((chi - old_chi)[mask > 0] ** 2)) < CHI_TOLERANCE


def test_the_group_level_gives_the_same_tables(release, old_output):
    scans.succeeded(scans.run_app(old_output.parent, level="group"))
    for name in ("group_regions.tsv", "group_qc.tsv"):
        expected = runs.read_table(release / "derivatives" / name)
        found = runs.read_table(old_output / name)
        assert [{column: row[column] for column in expected[0]} for row in found] == expected
    assert "Fractional anisotropy" in (old_output / "group.html").read_text("utf-8")


def test_the_report_is_rebuilt_with_the_same_numbers(frozen, old_output):
    scans.succeeded(scans.run_app(old_output.parent, "--reports-only"))
    shown = runs.shown_in(old_output / "sub-01.html")
    assert not Counter(frozen["report"]["numbers"]) - Counter(shown["numbers"])
    assert shown["pictures"] >= frozen["report"]["pictures"]
