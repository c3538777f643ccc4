"""The sizes past which a run is refused."""

FEWEST_ROWS = 8
MOST_COLUMNS = 8_192
"""At any number of rows. The covariance takes 8·d² bytes."""
MOST_WIDE_ROWS = 5_000
MOST_WIDE_CELLS = 200_000_000
"""Past `MOST_COLUMNS`, all rows meet in one task, which bounds their number and their cells."""
AUTO_EXACT_ROWS = 20_000
MOST_EXACT_ROWS = 200_000
MOST_REDRAWN_ROWS = 5_000
"""For the rotation test and the parametric bootstrap, which compute the statistic anew for each replicate."""
FEWEST_LANDMARKS = 16
MOST_LANDMARKS = 8_192
MOST_RESAMPLES = 100_000
FEWEST_NYSTROM_ROWS = 200
"""Beyond the landmarks."""
AUTO_WHOLE_GRAM_ROWS = 2_000
MOST_WHOLE_GRAM_ROWS = 5_000
"""With an inner kernel, the rows up to which its whole Gram matrix is decomposed: by default, and if asked."""
MOST_INNER_COMPONENTS = 4_096
