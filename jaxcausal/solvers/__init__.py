"""Roots and maxima, their implicit derivatives, and small linear algebra."""
