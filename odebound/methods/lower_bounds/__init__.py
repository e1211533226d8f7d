"""Lower bounds of an objective on a batch of boxes."""
