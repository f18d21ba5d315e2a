"""The register stage: each person's effect maps, aligned by function to a reference."""
