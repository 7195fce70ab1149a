"""From parameters and bounds to a checked solution, and what to do if that fails."""
