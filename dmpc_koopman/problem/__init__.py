"""What a user asks for: signals, the terms of the cost, schedules and units."""
