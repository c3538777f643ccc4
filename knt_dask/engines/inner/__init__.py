"""Rows, objects or a Gram matrix, read as coordinates in an inner kernel's space."""
