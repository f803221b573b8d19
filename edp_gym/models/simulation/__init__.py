"""The batched simulator, and the rollouts and sampled backups that are written against it."""
