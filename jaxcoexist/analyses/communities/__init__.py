"""Which subsets of many species persist."""
