"""The expression graph: nodes, tracing, evaluation and derivatives."""
