"""From a path or a URL to a snapshot of files."""
