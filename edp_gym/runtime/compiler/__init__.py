"""JIT compilation of plain Python through Numba, with caching, invalidation and threads."""
