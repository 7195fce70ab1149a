"""The report's sentences, and its names for things."""
