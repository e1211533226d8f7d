"""Small convex programs in machine code, one in each SIMD lane, with bounds that hold at any accuracy."""
