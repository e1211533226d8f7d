"""Number systems. Each rule is written once over scalars, so it both computes and builds kernels."""
