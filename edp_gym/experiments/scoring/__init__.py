"""The scores on a learning curve: exact where the model allows, and otherwise simulated."""
