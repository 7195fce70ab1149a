"""do-mpc's optimal control problem as a quadratic program."""
