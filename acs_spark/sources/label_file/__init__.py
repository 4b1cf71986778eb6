"""--label-file: give a source the columns of another table. Rows are matched by key, never by position."""
