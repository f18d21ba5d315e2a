"""The connectome stage: each run's cleaned parcel series, their coverage and their correlations.

Beside the six files of every stage, `parcels.py` reads one run's series from BOLD or from a table.
"""
