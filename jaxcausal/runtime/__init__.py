"""Running JAX programs: padding, batching, tracing, precision and the chunked runner."""
