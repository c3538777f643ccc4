"""The kernels on offer."""

from knt_dask.core.kernels.base import Kernel, squared_norms
from knt_dask.core.kernels.exponential import ExponentialKernel
from knt_dask.core.kernels.gaussian import GaussianKernel

KERNELS: dict[str, Kernel] = {kernel.name: kernel for kernel in (GaussianKernel(), ExponentialKernel())}

__all__ = ["KERNELS", "Kernel", "squared_norms"]
