"""Inner kernels, and coordinates in their spaces."""
