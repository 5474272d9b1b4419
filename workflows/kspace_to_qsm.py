"""From the raw k-space of a gradient-echo scan to a susceptibility map, in one Nipype graph.

    python workflows/kspace_to_qsm.py SCAN.h5 OUT

The ISMRMRD header supplies the geometry, the echo times and the field strength.
"""

import sys
from pathlib import Path

from nipype import Node, Workflow
from nipype.interfaces.io import ExportFile

from qsmflow.interfaces import Reconstruct
from qsmflow.workflows import init_qsm_wf

if __name__ == "__main__":
    scan, out = (Path(argument).resolve() for argument in sys.argv[1:3])
    reconstruct = Node(Reconstruct(kspace=scan), name="reconstruct")
    qsm = init_qsm_wf(r2star=False)
    export = Node(ExportFile(out_file=out / "Chimap.nii", clobber=True), name="export")

    graph = Workflow("kspace_to_qsm", base_dir=str(out))
    for output, name in (("phase", "phase_files"), ("magnitude", "magnitude_files")):
        graph.connect(reconstruct, output, qsm, f"inputnode.{name}")
    for name in ("echo_times", "field_strength"):
        graph.connect(reconstruct, name, qsm, f"inputnode.{name}")
    graph.connect(qsm, "outputnode.chi", export, "in_file")
    graph.run()
