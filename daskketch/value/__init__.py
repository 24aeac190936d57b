"""The sketch as a value: its record, its merge and its file."""
