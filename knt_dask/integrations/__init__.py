"""Hooks for other frameworks, one module each. Importing a module loads its framework; nothing else does."""
