"""The one writer: names, sidecars and atomic writes."""
