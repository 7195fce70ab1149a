"""Cross-validation, and the choice among candidate models."""
