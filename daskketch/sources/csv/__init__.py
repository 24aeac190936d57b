"""Delimited text, plain or compressed, however it was saved."""

from daskketch.sources.csv.source import open_csv

__all__ = ["open_csv"]
