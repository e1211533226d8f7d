"""The native engine: kernels as LLVM code, one box in each SIMD lane."""
