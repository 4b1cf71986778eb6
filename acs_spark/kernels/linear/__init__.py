"""These kernels serve the matrix products of `statistics/linear/`. Read `products.py` first."""
