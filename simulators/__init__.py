"""Example simulators. Each module has a ``simulator`` and the ``problem`` that goes with it."""
