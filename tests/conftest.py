import os

# Test processes and the workers that they start share a few cores, where spinning BLAS threads cost minutes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
