"""Segments, tiles, the mergeable state, g and p-values. Nothing here knows Spark."""
