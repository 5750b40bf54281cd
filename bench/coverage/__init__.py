"""Coverage of the causal truth. Each module has `rows(draws)`, which yields a method's rows."""
