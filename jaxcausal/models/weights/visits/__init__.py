"""Inverse-probability weights over visits: their models, their product and their checks."""
