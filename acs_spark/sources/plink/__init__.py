"""This package reads PLINK 1 genotypes, and keeps the conventions of the text files that go with them."""
