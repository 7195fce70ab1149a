"""From measurements to the model's state and disturbances."""
