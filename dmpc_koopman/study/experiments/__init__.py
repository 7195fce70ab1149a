"""Planning tests on the plant."""
