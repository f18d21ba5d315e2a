"""The nulledge stage: whether two traits have similar effects on functional connectivity."""
