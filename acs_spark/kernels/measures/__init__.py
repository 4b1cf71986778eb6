"""These kernels compute the sums that the measures and their tests need. Read `ranks.py` first."""
