"""A few combinations of the measurements that have the same sums of squares as all of them.

A curve that is linear in its K scores on the errors' scale lies in a known span, and a QR factor holds all that the
measurements say there. From then on nothing costs more for a longer curve.

Correlated errors are no exception. The inverse of exp(−|Δ| / ℓ) is a weighted sum of squares: of the step across each
gap, by 1 / (2 sinh(Δ / ℓ)), and of the errors at its two ends, by ½ tanh(Δ / 2ℓ). The end of a series has an endless
gap beside it. So each distinct gap needs only two factors.
"""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.numerics.tensors import half_log_det, tensor
from seqdesign.observation.errors import Errors
from seqdesign.observation.field import Series
from seqdesign.observation.measurements import Measurements
from seqdesign.observation.noise.model import GAIN_AND_OFFSET
from seqdesign.observation.noise.scales import IDENTITY
from seqdesign.observation.projected import Projected


def projected(
    basis: Basis, measured: Measurements, errors: Errors, series: Series | None
) -> tuple[Basis, Projected] | None:
    """`basis` is at the settings, of one condition. None if it is not linear there, or if nothing would be saved."""
    settings, (n, k) = errors.model.settings, basis.loadings.shape
    linear = (
        errors.scale is IDENTITY
        if basis.shift is None
        else (basis.shift, basis.power) == (0, errors.power) and basis.linear is None
    )
    by_row, scaled = (
        "relative" in settings or measured.rows.given.keys() & GAIN_AND_OFFSET,
        bool(settings.keys() & GAIN_AND_OFFSET),
    )
    if not (linear and errors.gaussian) or errors.sd or by_row or (scaled and basis.power):
        return None
    if basis.power:  # the errors' scale differs from the emulator's by a factor and a constant
        at_one, slope = errors.scale.forward(np.ones(1)).item(), errors.scale.slope(np.ones(1)).item()
        basis = replace(basis, centre=at_one + slope * (basis.centre - 1 / basis.power), unit=slope * basis.unit)
    z, ones = tensor(measured.mean), torch.ones_like(basis.centre)
    last = [basis.centre, ones, z] if scaled else [z - basis.centre]
    columns = torch.cat([basis.loadings, torch.stack(last, 1)], 1) / tensor(measured.variance).sqrt()[:, None]
    determinant = 0.0
    if errors.model.covariance is not None:
        index, sd = measured.rows.given["covariance"], measured.rows.sigma
        cholesky = torch.linalg.cholesky(tensor(errors.model.covariance[np.ix_(index, index)] / np.outer(sd, sd)))
        columns, determinant = (
            torch.linalg.solve_triangular(cholesky, columns, upper=False),
            float(half_log_det(cholesky)),
        )
    if series is not None and 2 * np.minimum(series.gaps[2], columns.shape[1]).sum() >= n:
        return None
    blocks = [
        torch.linalg.qr(block, mode="r")[1] for block in ([columns] if series is None else _blocks(columns, series))
    ]
    if len(rows := torch.cat(blocks)) >= n and errors.model.covariance is None:
        return None
    ones = rows.new_ones(len(rows))
    kept = {one.name: getattr(measured, one.name) for one in fields(Measurements)}
    kept |= {"mean": rows[:, -1].numpy(), "variance": ones.numpy()}
    block = np.repeat(np.arange(len(blocks)), [len(one) for one in blocks])
    return (
        Basis(ones, None, rows[:, k] if scaled else 0 * ones, ones, rows[:, :k]),
        Projected(**kept, ones=rows[:, -2].numpy(), block=block, half_log_det=determinant),
    )


def _blocks(columns: Tensor, series: Series) -> list[Tensor]:
    gaps, which, _ = series.gaps
    blocks, followed = [], series.previous[np.isfinite(series.gap)]
    for j, gap in enumerate(gaps):
        own = np.flatnonzero(which == j)
        others = series.previous[own] if np.isfinite(gap) else np.setdiff1d(np.arange(len(which)), followed)
        steps = columns[own] - columns[others] if np.isfinite(gap) else columns[:0]
        blocks += [torch.cat([columns[own], columns[others]]), steps]
    return blocks
