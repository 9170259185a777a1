"""The ground floor: files, datasets, kernels, transport and scores, in NumPy and Numba. Nothing here imports torch."""
