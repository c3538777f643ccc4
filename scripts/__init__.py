"""Tools that build and check the manual."""
