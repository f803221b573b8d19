"""Function approximation: neural networks that are fitted to sampled backups."""
