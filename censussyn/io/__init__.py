"""Files in and out: readers, writers, the Zarr stores and paths."""
