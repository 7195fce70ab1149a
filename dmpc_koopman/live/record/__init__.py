"""What is kept of the past: the events, the record and its uses, and a server's history."""
