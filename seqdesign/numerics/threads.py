"""One thread for the package's own arithmetic, and the user's settings back afterwards."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import ThreadpoolController


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, and only loaded libraries are found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch and BLAS on one thread, and outside any inference mode, in which a kernel could not be fitted.

    On small matrices their two pools fight, and a sum split over threads rounds differently from one machine's
    core count to the next, which would send a seeded campaign down another path.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _blas().limit(limits=1), torch.inference_mode(False):
            yield
    finally:
        torch.set_num_threads(before)
