"""JIT compilation of plain Python through Numba, with caching and invalidation."""
