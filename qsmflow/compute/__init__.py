"""Threads, FFTs and per-voxel kernels: everything that knows about the machine."""
