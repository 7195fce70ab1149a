"""File formats. Each is read into a ``Table``; ``source.py`` chooses the reader."""
