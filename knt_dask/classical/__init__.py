"""The classical tests of multivariate normality: Henze-Zirkler, energy, random projections and Mardia.

Each runs blockwise on the current Dask scheduler, and gives a p-value that holds its level or refuses.
``calibration="auto"`` takes the first formula whose conditions are met, and otherwise simulation. Naming a
calibration outside its conditions is refused. A formula's p-value far below 0.01 says that the evidence is strong,
but its digits are not reliable.

Simulation takes up to 5,000 rows, and needs ``n_resamples + 1 >= 1/alpha``. Each replicate costs about as much as
the statistic, so thousands of rows with hundreds of columns take minutes or more.

All but `random_projection` whiten the rows. They drop constant and dependent columns, and run in the remaining `rank`
dimensions. They refuse d ≥ n, over 8,192 columns, and a rank of n - 1, at which all whitened samples look alike.
Their null depends on n and the rank alone, and the process keeps the last 64, so further samples of one shape with the
same `rng` need no new simulation. Sums over pairs keep the whitened rows on the workers, 8·n·rank bytes in all.
"""

from knt_dask.classical._energy import energy
from knt_dask.classical._henze_zirkler import henze_zirkler
from knt_dask.classical._mardia import MardiaResult, mardia
from knt_dask.classical._projections import random_projection
from knt_dask.classical._run import ClassicalResult

__all__ = ["ClassicalResult", "MardiaResult", "energy", "henze_zirkler", "mardia", "random_projection"]
