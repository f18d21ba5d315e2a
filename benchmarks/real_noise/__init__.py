"""Nulls built from real data, with the default flags. `python -m benchmarks.real_noise` runs them.

Each topic is a module with `measure(data, repeats)`, which yields the rows of `rows.py`. `data` is
the folder of real datasets. Every recipe is seeded.
"""
