"""`method="moments"`: exact cross-products within bands of rows, from one pass."""
