"""Plants, faults, the closed loop and its cost ledger."""
