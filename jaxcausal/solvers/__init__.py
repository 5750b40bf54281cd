"""Solvers with jaxopt's interface, their implicit derivatives, and small linear algebra."""
