"""How a step runs: its `rng`, auto-batching, the compiler, threads and workers."""
