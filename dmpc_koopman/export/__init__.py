"""Models as CasADi functions and do-mpc models."""
