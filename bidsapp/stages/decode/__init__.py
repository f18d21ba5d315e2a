"""The decode stage: each run's stimulus time courses, from maps that never saw that run.

It is the example to follow for a new stage. Start reading at `jobs.py`.
"""
