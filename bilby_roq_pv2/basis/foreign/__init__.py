"""Other programs' basis files: bilby's HDF5, and the folder that LALInference and PyROQ use."""
