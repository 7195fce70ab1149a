"""Speed, memory and accuracy against their targets. Run them with ``make bench``."""
