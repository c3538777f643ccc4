"""The passes and the simulated nulls of the classical tests."""
