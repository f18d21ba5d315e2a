"""What several stages share: scans, series, conditions, and their wording."""
