"""Today's control: PID loops, thermostats and fixed values, as baselines for an MPC."""
