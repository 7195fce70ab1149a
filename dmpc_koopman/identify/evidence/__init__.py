"""What the logs show of each effect: confidence bands, grades and findings."""
