"""The output folder, the summary and the report."""
