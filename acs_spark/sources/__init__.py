"""Parquet, text, libsvm, Spark DataFrames and data in memory. Each yields labels and blocks of numbers."""
