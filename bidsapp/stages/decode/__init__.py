"""The decode stage: each run's stimulus time courses, from maps that never saw that run."""
