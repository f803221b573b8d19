"""The shipped problems. Build them with ``gym.make("edp/...")`` after ``import edp_gym``."""

__all__: list[str] = []
