"""`Agent` and its few base classes, with neural networks, saving and export."""
