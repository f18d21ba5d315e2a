"""The register stage without `--roi`: a smooth warp of the whole mask, fitted to many maps."""
