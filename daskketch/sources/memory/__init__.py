"""Tables that are not files: arrays, data frames, Arrow streams and Dask collections."""
