"""Passes over the groups of a labelled table, whose number does not grow with the number of groups."""
