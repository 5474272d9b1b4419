"""Volumes in world space, the transforms between spaces, and resampling through them."""
