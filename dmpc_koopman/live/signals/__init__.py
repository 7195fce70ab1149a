"""What comes from the plant and goes to it: readings, the operators' entries, and moves."""
