"""One branch-and-bound driver, and its parts."""
