"""What all numerics stand on: arrays, compiled kernels, sparse graphs, workers and memory."""
