"""Reconstruction of undersampled multi-coil k-space, on arrays."""

from qsmflow.recon.kspace import KSpace, cartesian_kspace
from qsmflow.recon.reconstruction import Reconstruction, reconstruct

__all__ = ["KSpace", "Reconstruction", "cartesian_kspace", "reconstruct"]
