"""The classical tests of multivariate normality, on rows in memory."""
