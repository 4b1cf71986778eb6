"""This module holds the number of the release, which the build reads too."""

__version__ = "0.4.0"
