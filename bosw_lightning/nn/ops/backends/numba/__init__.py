"""The CPU's back end: it hands tensors to the kernels of ``core/``, as arrays."""
