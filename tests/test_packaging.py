import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

from tests import scans


def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        scans.REPOSITORY,
        source,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "demo", "build", "*.egg-info"),
    )
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    packed = set(zipfile.ZipFile(wheel).namelist())
    assert {name.partition("/")[0] for name in packed if "dist-info" not in name} == {"qsmflow"}
    assert {p.relative_to(source).as_posix() for p in source.glob("qsmflow/**/*.*")} <= packed
    subprocess.run([*pip, "install", "--no-deps", "--target", site, wheel], check=True)
    shutil.rmtree(source)

    scans.write_gre(tmp_path / "bids")
    # -S keeps the editable install of the checkout out of reach.
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    }
    command = [
        sys.executable,
        "-S",
        site / "bin/qsmflow",
        "bids",
        "out",
        "participant",
        "--inversion",
        "tkd",
    ]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (
        scans.pallidum_contrast(scans.load(tmp_path / "out/sub-01/anat/sub-01_Chimap.nii.gz"))
        > 0.12
    )
