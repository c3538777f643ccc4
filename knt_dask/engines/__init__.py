"""Dask graphs that run the mathematics over rows too many for memory."""
