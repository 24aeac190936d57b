"""Parquet files, on a disk or in an object store."""

from daskketch.sources.parquet.source import ParquetSource

__all__ = ["ParquetSource"]
