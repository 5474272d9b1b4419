"""k-space files: ISMRMRD, BART, MATLAB and NumPy."""
