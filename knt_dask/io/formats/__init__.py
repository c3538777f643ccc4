"""One module for each format. `knt_dask.io.registry` lists them."""
