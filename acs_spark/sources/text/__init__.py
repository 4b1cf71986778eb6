"""CSV, TSV and libsvm. Every engine parses text with this code, so all give the same numbers."""
