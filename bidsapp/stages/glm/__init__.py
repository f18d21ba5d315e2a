"""The glm stage: each person's runs of a task, fitted together, to statistical maps."""
