"""Numerical groundwork that knows nothing of simulators: array types, random streams, threads, mixtures."""
