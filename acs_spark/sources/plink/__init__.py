"""PLINK 1 genotypes, and the conventions of the text files that go with them."""
