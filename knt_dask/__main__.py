"""`python -m knt_dask` is the `knt` command."""

import sys

from knt_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())
