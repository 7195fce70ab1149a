"""Immutable NumPy models, their analysis and their file format."""
