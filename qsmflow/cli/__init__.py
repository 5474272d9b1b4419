"""The commands `qsmflow` and `qsmflow-tool`."""

import io
import os
import sys

# Our own threads do the work. BLAS reads these once, when NumPy is first imported.
for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[_variable] = "1"
os.environ["NIPYPE_NO_ET"] = "1"

if isinstance(sys.stdout, io.TextIOWrapper):  # a cluster's locale may have no χ or ×
    sys.stdout.reconfigure(errors="backslashreplace")
