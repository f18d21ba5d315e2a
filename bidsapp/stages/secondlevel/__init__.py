"""The secondlevel stage: the flags become an `Analysis` of each contrast, and each is a job."""
