"""`Problem`: a Markov decision process with named states, and its finite model."""
