"""The economic MPC: its objective, its limits, and its steps on a nonlinear model."""
