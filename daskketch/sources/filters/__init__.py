"""The `filters=` option."""
