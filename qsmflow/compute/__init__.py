"""Threads, FFTs and per-voxel kernels: everything that knows about the machine."""

from qsmflow.compute.device import use_device
from qsmflow.compute.threads import limit_threads

__all__ = ["limit_threads", "use_device"]
