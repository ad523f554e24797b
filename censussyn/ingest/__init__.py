"""From the agency's files to `census.zarr`."""
