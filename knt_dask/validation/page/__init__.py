"""A report as one self-contained page, and as a few lines for a notebook."""

from knt_dask.validation.page.html import notebook_summary, render

__all__ = ["notebook_summary", "render"]
