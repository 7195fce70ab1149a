"""Economics, estimators and the controller that joins them."""
