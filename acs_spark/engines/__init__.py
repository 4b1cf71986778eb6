"""Run functions on Spark or on threads. Nothing here knows sources or statistics."""
