"""Pure JAX building blocks. Private; nothing here knows of pandas."""
