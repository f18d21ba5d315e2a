"""Running jobs: workers, resources, and records for resuming. It knows no stage by name."""
