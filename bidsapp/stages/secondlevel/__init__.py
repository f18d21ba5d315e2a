"""The secondlevel stage: the flags become analyses of each contrast, and each is a job."""
