"""Risks over time, under censoring and competing events."""
