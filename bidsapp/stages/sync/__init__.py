"""The sync stage: everyone's time brought to one reference, and tests of how far they stay."""
