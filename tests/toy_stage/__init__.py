"""A stage as small as can be: each participant's mean signal, times a factor."""
