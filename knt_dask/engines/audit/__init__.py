"""The passes of the audit."""
