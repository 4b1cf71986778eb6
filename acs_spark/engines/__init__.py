"""Plan the work, and run it on Spark or in this process."""
