"""Follow-up that is too large for memory, in Dask partitions."""
