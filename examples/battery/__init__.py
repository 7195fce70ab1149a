"""A simulated home battery on measured loads, with a time-of-use tariff and a demand charge."""
