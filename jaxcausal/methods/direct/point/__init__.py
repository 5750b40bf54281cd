"""The analysis of a single time point."""
