"""Plant logs: reading, cleaning, resampling and step-test design."""
