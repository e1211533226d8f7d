"""One published method in each file."""
