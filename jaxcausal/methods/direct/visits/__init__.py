"""Controlled direct effects over visits, by a marginal structural hazard model."""
