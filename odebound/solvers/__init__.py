"""One solver of each kind, for batches. They know graphs and arrays, and nothing of models."""
