"""The report's tables, which the commands print too."""
