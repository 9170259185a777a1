"""The checks and timings of `bosw doctor` and `deploy/check_gpu.py`."""
