"""The study file: its tables, reading it, and drafting one from a log."""
