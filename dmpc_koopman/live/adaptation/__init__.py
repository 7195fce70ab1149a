"""Keeping the model right: the drift alarm, refits, and switching to another model."""
