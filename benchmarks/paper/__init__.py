"""The experiments of Kellner and Celisse. Each module has `measure(plan)`, which yields a table's rows, and `draw`."""
