"""The saved sketch: its record, its merge and its file."""
