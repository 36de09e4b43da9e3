"""The ANOVA kernel's product, with its gradient written out: autograd would keep several matrices for each input."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


class AnovaProduct(torch.autograd.Function):
    """Π(1 − wᵢ + wᵢ exp(−½(aᵢ − bᵢ)²)) for a (J, ..., N, D), b (J, ..., N′, D) and w (J, 1, ..., 1, D)."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, w: Tensor) -> Tensor:
        rows, columns = (a * 0.5**0.5).movedim(-1, 0).contiguous(), (b * 0.5**0.5).movedim(-1, 0).contiguous()
        product = None
        for row, column, weight in zip(rows, columns, w.unbind(-1), strict=True):
            term = (row[..., None] - column[..., None, :]).square_().neg_().clamp_min_(-200).exp_()
            term = term.mul_(weight).add_(1 - weight)
            product = term if product is None else product.mul_(term)
        assert product is not None
        ctx.save_for_backward(a, b, w, product)
        return product

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        a, b, w, product = ctx.saved_tensors
        pull, on_a, on_b, on_w = slopes[0] * product, [], [], []
        for i, weight in enumerate(w.unbind(-1)):
            gap = a[..., i, None] - b[..., None, :, i]
            bump = (gap.square() * -0.5).clamp_min(-200).exp()
            share = pull / torch.addcmul(1 - weight, weight, bump)
            moved = share * bump * gap
            on_a.append(-(moved.sum(-1, keepdim=True) * weight)[..., 0].sum_to_size(a.shape[:-1]))
            on_b.append((moved.sum(-2, keepdim=True) * weight)[..., 0, :].sum_to_size(b.shape[:-1]))
            on_w.append((share * (bump - 1)).sum_to_size(weight.shape))
        return torch.stack(on_a, -1), torch.stack(on_b, -1), torch.stack(on_w, -1)
