"""The register stage: each participant's effect maps, aligned by function to a reference."""
