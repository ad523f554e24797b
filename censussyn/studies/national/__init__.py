"""A simulated national census of any size: the main workload of the studies and benchmarks."""
