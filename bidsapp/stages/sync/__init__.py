"""The sync stage: BrainSync of all participants to one reference, and group tests of distance."""
