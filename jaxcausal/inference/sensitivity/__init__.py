"""A fit as a function of its untestable assumptions."""
