"""What run.py tries inside an environment: checks.py FOLDER CHECK...

Each imports what it needs, as no environment has it all.
"""

import sys
from importlib import metadata
from pathlib import Path

import numpy as np

from qsmflow.cli import tool
from qsmflow.compute.box import Runs
from qsmflow.compute.vector import dot
from tests.installs.run import CPU_EXTRAS, PROJECT


def bounds(_folder):
    """The resolver passes over a bound that conflicts with another, which would leave it untried."""
    from packaging.requirements import Requirement
    from packaging.version import Version

    extras = (text for name in CPU_EXTRAS for text in PROJECT["optional-dependencies"][name])
    for wanted in map(Requirement, [*PROJECT["dependencies"], *extras]):
        if not wanted.marker or wanted.marker.evaluate():
            (bound,) = (part.version for part in wanted.specifier if part.operator == ">=")
            found = Version(metadata.version(wanted.name)).base_version
            assert Version(found) == Version(bound), f"Raise {wanted} to {found}."


def demo(folder):
    """And the libraries that it has no use for."""
    import h5py

    from qsmflow.recon.sampling import NonUniform

    assert tool.main(["demo", str(folder / "demo")]) == 0
    with h5py.File(folder / "image.h5", "w") as file:
        file["image"] = np.ones((1, 8, 8), "c8")
        sampling = NonUniform(np.zeros((1, 2)), (8, 8))
        assert np.allclose(sampling.adjoint(sampling.forward(file["image"][:])), 1, atol=0.02)


def kernel(_folder):
    ones = np.ones(16, "f4")
    assert dot(Runs.between(0, 16), ones, ones) == 16


def cuda12(_folder):
    from qsmflow.compute.gpu.launch import load_cufinufft
    from tests.gpu.ptx import ptx_of

    assert ".entry" in ptx_of(dot, (np.ones(16, "f4"),) * 2)
    assert load_cufinufft().Plan


cuda13 = cuda12


def atlas(_folder):
    from qsmflow.anatomy.atlas.registration import SUPPLE, deform
    from qsmflow.spaces.volume import Volume

    blob = np.exp(-((np.indices((24,) * 3) - 12.0) ** 2).sum(0) / 30)[None]
    moved = np.roll(blob, 1, axis=1)
    shift = deform(Volume(blob, np.eye(4)), moved, [1], blob[0] > 0.01, [30], SUPPLE).values
    assert 0.5 < shift[0, 12, 12, 12] < 1.5


def dicom(folder):
    from tests.io.dicom import scanner

    scanner.Exam(folder / "dicom").gre()
    assert scanner.run_import(folder).status == 0
    assert len(scanner.images_in(folder)) == 4


if __name__ == "__main__":
    for check in sys.argv[2:]:
        globals()[check](Path(sys.argv[1]))
