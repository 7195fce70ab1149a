"""A simulated PLC, against which a live controller can be rehearsed."""
