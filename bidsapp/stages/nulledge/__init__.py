"""The nulledge stage: whether traits have alike effects on connectivity, against two nulls."""
