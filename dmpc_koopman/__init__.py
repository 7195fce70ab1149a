"""From plant logs to economic model predictive control with do-mpc and CasADi."""

__version__ = "0.1.0"
