"""Judging the results: what the models support, and whether to act."""
