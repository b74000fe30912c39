"""What all numerics stand on: arrays, compiled kernels, sparse graphs, p-values, workers and memory."""
