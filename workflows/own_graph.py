"""Our interfaces among Nipype's own: denoise a magnitude, and invert one local field two ways.

python workflows/own_graph.py FIELD_PPM MASK MAGNITUDE OUT
"""

import sys
from pathlib import Path

from nipype import DataSink, Node, Workflow

from qsmflow.interfaces import Denoise, InvertField, Reference

if __name__ == "__main__":
    field, mask, magnitude, out = (Path(argument).resolve() for argument in sys.argv[1:5])
    denoise = Node(Denoise(in_file=magnitude), name="denoise")
    invert = Node(InvertField(field=field, mask=mask, edge_fraction=0.3), name="invert")
    invert.iterables = ("method", ["tv", "linear-tgv"])
    reference = Node(Reference(), name="reference")
    sink = Node(DataSink(base_directory=str(out)), name="sink")

    graph = Workflow("own_graph", base_dir=str(out))
    graph.connect(denoise, "out_file", invert, "magnitude")
    graph.connect([(invert, reference, [("chi", "chi"), ("mask", "mask")])])
    graph.connect(reference, "chi", sink, "maps")
    graph.run()
