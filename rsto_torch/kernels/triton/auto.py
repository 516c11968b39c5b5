"""The arithmetic of ``lr="auto"`` in one launch, where plain torch takes about a hundred."""

from dataclasses import make_dataclass
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from rsto_torch.kernels.reference import auto
from rsto_torch.kernels.reference.auto import Extent, Pair, Tuning
from rsto_torch.kernels.triton.launch import Constants, launch, one

_NUMBERS = {name: value for name, value in vars(auto).items() if type(value) is float}
_RULE = Constants(make_dataclass("Rule", _NUMBERS, frozen=True)(**_NUMBERS))
_READ = "weight", "smoothness", "curvature", "step", "slopes", "doubt", "gain", "first_size"
_WRITTEN = *_READ[:6], "erratic"


@triton.jit
def _larger(first: tl.tensor, second: tl.tensor) -> Any:
    return tl.maximum(first, second, tl.PropagateNan.ALL)


@triton.jit
def _smaller(first: tl.tensor, second: tl.tensor) -> Any:
    return tl.minimum(first, second, tl.PropagateNan.ALL)


@triton.jit(do_not_specialize=range(18))  # the numbers may be parts of any tensor
def _follow(
    out: tl.tensor,
    weight: tl.tensor,
    smoothness: tl.tensor,
    curvature: tl.tensor,
    step: tl.tensor,
    slopes: tl.tensor,
    doubt: tl.tensor,
    gain: tl.tensor,
    first_size: tl.tensor,
    size: tl.tensor,
    length: tl.tensor,
    slope: tl.tensor,
    rise: tl.tensor,
    bend: tl.tensor,
    run: tl.tensor,
    distance: tl.tensor,
    gradient: tl.tensor,
    counted: tl.tensor,
    count: tl.tensor,
    eps: tl.tensor,
    power: tl.tensor,
    R: tl.constexpr,
) -> Any:
    weight, smoothness, curvature = tl.load(weight), tl.load(smoothness), tl.load(curvature)
    step, slopes, doubt, gain = tl.load(step), tl.load(slopes), tl.load(doubt), tl.load(gain)
    size, length, slope, rise = tl.load(size), tl.load(length), tl.load(slope), tl.load(rise)
    run, distance, count = tl.load(run), tl.load(distance), tl.load(counted) * count
    # As `measure`.
    if distance > size * eps * eps * R.SHORTEST_MEASURED**2:
        weight = weight * R.MEMORY + 1
        smoothness += (rise / run - smoothness) / weight
        curvature += (tl.load(bend) / run - curvature) / weight
    change = rise / tl.load(gradient)
    erratic = (change > 1 / R.ERRATIC) & (change > distance * R.ERRATIC / size)
    erratic &= 10 * count * slope > slopes
    # As `choose`.
    share = tl.where(smoothness > 0, curvature * curvature / smoothness, 0.0)
    coefficient = gain / tl.sqrt(share * (R.EXACT**-2 - R.NOISY**-2) + R.NOISY**-2)
    measured = _smaller(coefficient, R.LARGEST) / tl.sqrt(smoothness)
    root, slopes = tl.sqrt(_larger(size, 1.0)), slopes + slope
    floor = tl.exp(power * tl.log(count)) * R.FLOOR_MOVE * root / tl.sqrt(slopes)
    floor = _smaller(floor, 1 / tl.abs(curvature) * R.EXACT) * _smaller(gain, 1.0)
    radius = _smaller(root, tl.sqrt(tl.load(first_size)) * count * count) * R.LONGEST_MOVE
    steepest = _larger(slope, length)
    probe = tl.sqrt(tl.where(size > 0, size, 1.0)) * R.FIRST_MOVE / tl.sqrt(steepest)
    grown = tl.where(step > 0, step * R.GROWTH, tl.where(steepest > 0, probe, 0.0))
    chosen = _smaller(_smaller(_larger(measured, floor), grown), radius / tl.sqrt(length))
    doubtful = (share < 0.02) & ((chosen > 2 * measured) | erratic)
    tl.store(out, weight)
    tl.store(out + 1, smoothness)
    tl.store(out + 2, curvature)
    tl.store(out + 3, tl.where(length > 0, chosen, step))
    tl.store(out + 4, slopes)
    tl.store(out + 5, doubt * (1 - R.PATIENCE) + doubtful.to(tl.float32) * R.PATIENCE)
    tl.store(out + 6, erratic.to(tl.float32))


class Follow:
    """The twin of `reference.auto.follow`, for float32 tensors."""

    name = 'for lr="auto"'

    def __init__(self, device: torch.device) -> None:
        self.device, self.variant = device, (type(self), device)

    def __call__(
        self, state: Tuning, pair: Pair, extent: Extent, count: Any, eps: float, power: float
    ) -> Tuning:
        """Its new entries are parts of one tensor."""
        out = extent.size.new_empty(len(_WRITTEN))
        counts = (count, 1.0) if isinstance(count, Tensor) else (one(self.device), float(count))
        given = *map(state.get, _READ), *extent, *pair, *counts, eps, float(power)
        launch(_follow, 1, out, *given, _RULE, num_warps=1)
        return state | dict(zip(_WRITTEN, out.unbind(), strict=True))
