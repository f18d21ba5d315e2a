"""The glm stage: each participant's runs of a task, fitted together, to statistical maps.

Beside the six files of every stage, `description.py` says what a first-level model is,
`contrasts.py` turns `--contrast` into weights, `trials.py` estimates single trials, and
`saved_fit.py` stores a fit for `--reuse-fit`. A model file enters by building a
`description.FirstLevel` and passing it to `jobs.glm_job`.
"""
