"""Exact cross-products, kept as a triangular factor."""
