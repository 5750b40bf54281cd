"""Benchmarks beside peers, and long simulations beside the papers. Run `python -m bench`."""
