"""The time of each row: the time column, timestamps, time zones and daylight saving."""
