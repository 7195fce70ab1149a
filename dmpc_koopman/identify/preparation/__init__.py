"""From logs to the record that every kind of model is fitted to."""
