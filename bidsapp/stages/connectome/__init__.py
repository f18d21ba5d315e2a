"""The connectome stage: each run's cleaned parcel series, their coverage and their correlations."""
