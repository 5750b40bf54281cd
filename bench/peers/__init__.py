"""Plain implementations that share no code with jaxcausal. The tests use them too."""
