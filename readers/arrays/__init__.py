"""Files of named arrays: what MATLAB, NumPy and HDF5 files have in common."""
