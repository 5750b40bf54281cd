"""Inverse-probability weights."""
