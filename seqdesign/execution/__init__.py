"""Calling a function or a program: here, in worker processes, or through an executor. None of it imports torch."""
