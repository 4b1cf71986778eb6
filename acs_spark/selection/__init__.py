"""Decide which features to keep."""
