"""Findings in plain words about what is wrong with the rows, and where."""

from knt_dask.validation.audit.finding import Finding
from knt_dask.validation.audit.summary import Audit
from knt_dask.validation.audit.table import AuditedTable

__all__ = ["Audit", "AuditedTable", "Finding"]
