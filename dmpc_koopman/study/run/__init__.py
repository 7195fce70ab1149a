"""Running a study: its models, baselines and closed loops."""
