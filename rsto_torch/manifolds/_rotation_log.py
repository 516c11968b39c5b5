"""The real logarithm of a rotation, accurate at every angle up to and including a half turn."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from rsto_torch.manifolds._linalg import angle_over_sine, in_double, polar, sym


def _skew(x: Tensor) -> Tensor:
    return (x - x.mT) * 0.5


def _log(rotation: Tensor) -> Tensor:
    """In a plane turned by t, the symmetric part is cos t and the skew part sin t times J.

    Dividing by sin t fails near a half turn. There t J is found as π J - (π - t) J.
    """
    sines = _skew(rotation)
    cosines, vectors = torch.linalg.eigh(sym(rotation))
    # Cutting in the widest gap keeps the two cosines of a plane on one side.
    marks = torch.nn.functional.pad(cosines, (1, 0), value=-1.0)
    marks = torch.nn.functional.pad(marks, (0, 1), value=1.0).clamp(-0.9, -0.1)
    far = cosines < (marks[:, 1:] + marks[:, :-1]).gather(1, marks.diff().argmax(1, True)) / 2
    stretch = torch.where(far, -angle_over_sine(-cosines), angle_over_sine(cosines))
    log = sines @ (vectors * stretch.unsqueeze(1)) @ vectors.mT
    if far.any():
        # At exactly a half turn any J will do. A nudge at the level of rounding picks one.
        generator = torch.Generator().manual_seed(0)
        nudge = torch.randn(log.shape[1:], dtype=log.dtype, device="cpu", generator=generator)
        turn = vectors.mT @ sines @ vectors + 4e-15 * nudge.to(log.device)
        both, outside = far.unsqueeze(1) & far.unsqueeze(2), torch.diag_embed(~far)
        # The second round mends what rounding did to the planes with the smallest sines.
        for _ in range(2):
            turn = polar(_skew(turn) * both + outside)
        log = log + math.pi * vectors @ (_skew(turn) * both) @ vectors.mT
    return _skew(log)


class _RotationLog(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rotation: Tensor) -> Tensor:
        log = _log(in_double(rotation)).to(rotation.dtype).to(rotation.device)
        ctx.save_for_backward(rotation, log)
        return log

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        # The inverse of the exponential's derivative is diagonal in the logarithm's eigenbasis.
        rotation, log = map(in_double, ctx.saved_tensors)
        angles, vectors = torch.linalg.eigh(1j * log)
        half = (angles.unsqueeze(2) - angles.unsqueeze(1)) / 2
        sinc = torch.sinc(half / math.pi)
        # Between two half turns the logarithm is a free choice, which is held fixed.
        free = sinc.abs() < torch.finfo(grad.dtype).eps ** 0.5
        gain = torch.where(free, 0, (1j * half).exp() / sinc)
        inner = vectors.mH @ _skew(in_double(grad)).to(vectors.dtype) @ vectors
        result = rotation @ _skew((vectors @ (gain * inner) @ vectors.mH).real)
        return result.to(grad.dtype).to(grad.device)


def rotation_log(rotation: Tensor) -> Tensor:
    """The shortest skew matrix whose exponential is the rotation, for each of a stack."""
    return _RotationLog.apply(rotation)
