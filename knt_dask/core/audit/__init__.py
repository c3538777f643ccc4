"""The mathematics of the audit: mergeable summaries of rows, and what a Gaussian would give for each."""
