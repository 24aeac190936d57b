"""Runs passes as Dask tasks."""
