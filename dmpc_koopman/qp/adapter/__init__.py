"""All that this package knows of do-mpc's private attributes."""
