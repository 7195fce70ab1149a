"""The whole controller as C."""
