"""How time and memory grow with the rows and the workers. Run `python -m benchmarks.scale --help`."""
