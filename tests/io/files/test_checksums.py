"""One notion of a file's content serves the nodes' hashes and the sidecars."""

import gzip
import os
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmflow.interfaces import Denoise, LabelSusceptibility
from qsmflow.io.files.checksums import checksum, content_digest, has_checksum
from tests import atlases, scans


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    """An image too large for the blocks that 0.3.0 sampled to cover."""
    values = np.random.default_rng(0).random((80, 80, 80), "f4")
    return scans.save(tmp_path_factory.mktemp("image") / "image.nii", values).read_bytes()


def replace_keeping_date(path, content):
    before = path.stat()
    path.with_name("new").write_bytes(content)
    path.with_name("new").replace(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@given(place=st.integers(352, 80**3 * 4), in_app=st.booleans())
def test_any_changed_byte_changes_both_hash_and_checksum(tmp_path_factory, content, place, in_app):
    (path := tmp_path_factory.getbasetemp() / "changed.nii").write_bytes(content)
    inputs = Denoise(in_file=path, in_app=in_app).inputs
    hashed, recorded = inputs.get_hashval()[1], checksum(path, path.parent)
    os.utime(path, (0, 0))
    assert inputs.get_hashval()[1] == hashed and has_checksum(path, path.parent, recorded)
    replace_keeping_date(path, content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
    assert inputs.get_hashval()[1] != hashed
    assert has_checksum(path, path.parent, recorded) is False


@pytest.mark.parametrize("ending", [".json", ".bval", ".bvec"])
def test_the_hash_follows_what_is_read_beside_an_image(tmp_path, content, ending):
    (path := tmp_path / "dwi.nii").write_bytes(content)
    inputs, hashes = Denoise(in_file=path).inputs, []
    for text in ("1", "2", "1"):
        path.with_suffix(ending).write_text(text)
        hashes.append(inputs.get_hashval()[1])
        path.with_suffix(ending).rename(tmp_path / f"{len(hashes)}.old")
    assert hashes[0] == hashes[2] != hashes[1]


def test_the_hash_follows_the_files_in_an_atlas_folder(tmp_path):
    inputs = LabelSusceptibility(atlas=str(atlases.write_atlas(tmp_path / "atlas"))).inputs
    before = inputs.get_hashval()[1]
    (tmp_path / "atlas/unused.h5").write_text("another file")
    assert inputs.get_hashval()[1] == before
    atlases.write_names(next(tmp_path.glob("atlas/*.tsv")), {1: "One"})
    assert inputs.get_hashval()[1] != before


def test_the_digest_is_the_same_however_a_file_is_zipped(tmp_path, content):
    forms = {
        "plain.nii": content,
        "whole.nii.gz": gzip.compress(content, 1),
        "bgzip.nii.gz": b"".join(gzip.compress(x, 1) for x in (content[:999], content[999:], b"")),
    }
    for name, stored in forms.items():
        (tmp_path / name).write_bytes(stored)
        assert content_digest(tmp_path / name) == forms["whole.nii.gz"][-8:]


def test_a_checksum_of_an_earlier_release_still_holds(tmp_path, content):
    (path := tmp_path / "image.nii").write_bytes(content)
    blocks = (content[at : at + 4096] for at in range(0, len(content), len(content) // 256))
    recorded = f"{zlib.crc32(b''.join([b'%d' % len(content), *blocks, b'[[], [], []]'])):08x}"
    assert has_checksum(path, tmp_path, recorded)
    replace_keeping_date(path, content[:400] + bytes(400) + content[800:])
    assert has_checksum(path, tmp_path, recorded) is False


def test_a_rerun_follows_files_that_were_swapped_with_their_sizes_and_dates(tmp_path, clean_run):
    def unzipped(root, signal):
        for path in sorted(scans.write_gre(root, signal).glob("*.gz")):
            path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
            path.unlink()
            yield path.with_suffix("")

    own = list(unzipped(tmp_path / "bids", scans.small_signal().conj()))
    scans.succeeded(scans.run_app(tmp_path))
    for path, other in zip(own, unzipped(tmp_path / "other", scans.small_signal()), strict=True):
        replace_keeping_date(path, other.read_bytes())
    scans.assert_same(scans.run_app(tmp_path), clean_run)
