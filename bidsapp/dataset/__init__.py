"""Finding and reading a study's files."""
