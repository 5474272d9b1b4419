"""The distortion that susceptibility causes along the phase encoding, and how it is found."""
