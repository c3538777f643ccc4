"""The gate, baselines, sketches, findings and reports."""
