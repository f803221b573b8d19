"""What lets the agents work with Stable-Baselines3: its envs, its callbacks and Torch."""
