"""Long simulations. Each module has `main(share)`, which prints its tables."""
