"""A convolution whose operator norm is at most 1.

Its filter is that of Boissin et al., "An Adaptive Orthogonal Convolution Scheme for Efficient and
Flexible CNN Architectures". It composes three convolutions, none of which lengthens an image:

1. ``entry`` takes each pixel to the inner channels.
2. Each of the ``shifts`` is a subspace of those, whose complement moves by a pixel. These are the
   blocks of Li et al., "Preventing Gradient Attenuation in Lipschitz Constrained Convolutional
   Networks".
3. ``exit`` takes patches, which the stride keeps from overlapping, to the outputs.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from rsto_torch.manifolds import Grassmann
from rsto_torch.manifolds._spectral import beyond_autocast
from rsto_torch.nn.layers import draw_orthonormal

Pair = int | tuple[int, int]


class LipschitzConv2d(nn.Module):
    """``torch.nn.Conv2d``, with its arguments, that never lengthens a difference of two inputs.

    Away from the borders, or everywhere with circular padding that keeps the size, all its singular
    values are 1. That needs 2 or more input channels in each group, and a kernel that is no shorter
    than the stride. ``padding_mode`` may be ``"zeros"`` or ``"circular"``.
    """

    entry: Tensor | None
    shifts: Tensor | None
    exit: Tensor | None
    bias: Tensor | None

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Pair,
        stride: Pair = 1,
        padding: Pair | str = 0,
        dilation: Pair = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: Literal["zeros", "circular"] = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        given = in_channels, out_channels, kernel_size, stride, padding, dilation, groups
        like: Any = nn.Conv2d(*given, False, padding_mode, "meta")  # it checks them
        if min(in_channels, out_channels, *like.kernel_size, *like.stride, *like.dilation) < 1:
            raise ValueError(f"Each size of {like} must be 1 or more.")
        self.in_channels, self.out_channels, self.groups = in_channels, out_channels, groups
        self.kernel_size, self.stride, self.dilation = like.kernel_size, like.stride, like.dilation
        self.padding, self.padding_mode = like.padding, padding_mode
        self._margins = _margins(like)
        along = zip(self.kernel_size, self.stride, self.dilation, strict=True)
        self._patch = [min(size, step // math.gcd(step, gap)) for size, step, gap in along]
        self._moves = [size - own for size, own in zip(self.kernel_size, self._patch, strict=True)]
        inputs, outputs, area = (
            in_channels // groups,
            out_channels // groups,
            math.prod(self._patch),
        )
        inner = max(inputs, outputs // area, 2) if any(self._moves) else inputs
        shapes = {
            "entry": (groups * (inner > inputs), inner, inputs),
            "shifts": (groups * sum(self._moves), inner, inner // 2),
            # A square one would only repeat what the others can do.
            "exit": (
                groups * (not (inputs < inner == outputs and area == 1)),
                outputs,
                inner * area,
            ),
        }
        for name, (count, *sides) in shapes.items():
            empty = torch.empty(count, *sides, device=device, dtype=dtype).squeeze(0)
            self.register_parameter(name, nn.Parameter(empty.clone()) if count else None)
        offsets = torch.empty(out_channels, device=device, dtype=dtype)
        self.register_parameter("bias", nn.Parameter(offsets) if bias else None)
        self._inner = inner
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the factors uniformly, and set the bias to zero."""
        for name in "entry", "shifts", "exit":
            if getattr(self, name) is not None:
                draw_orthonormal(self, name, Grassmann() if name == "shifts" else None)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    @property
    def weight(self) -> Tensor:
        """The filter, as ``torch.nn.Conv2d`` would hold it. It is composed in float32 or better."""
        groups, inner, entry, shifts, exit = (
            self.groups,
            self._inner,
            self.entry,
            self.shifts,
            self.exit,
        )
        like = exit if exit is not None else entry
        assert like is not None
        dtype = beyond_autocast(like.to(torch.promote_types(like.dtype, torch.float32))).dtype
        if entry is None:
            filters = torch.eye(inner, dtype=dtype, device=like.device).expand(groups, inner, inner)
        else:
            filters = entry.to(dtype).reshape(groups, inner, -1)
        filters = filters[:, :, :, None, None]
        if shifts is not None:
            bases = shifts.to(dtype).reshape(-1, groups, inner, inner // 2)
            # The two directions take turns, while both have moves left.
            for turn in range(max(self._moves)):
                if turn < self._moves[0]:
                    filters = _shifted(filters, bases[turn], 1, 0)
                if turn < self._moves[1]:
                    filters = _shifted(filters, bases[self._moves[0] + turn], 0, 1)
        if exit is not None:
            taps = exit.to(dtype).reshape(groups, -1, inner, self._patch[0], self._patch[1])
            filters = _composed(taps, filters)
        return filters.flatten(0, 1).to(like.dtype)

    def forward(self, x: Tensor) -> Tensor:
        left, right, top, bottom = self._margins
        padding = [top, left]
        if self.padding_mode == "circular":
            if (x.shape[-2] % self.stride[0] and top + bottom) or (
                x.shape[-1] % self.stride[1] and left + right
            ):
                raise ValueError(
                    "With circular padding, the image's sides must be multiples of the stride, or "
                    "the last patches would overlap the first. Pad it, or use padding_mode='zeros'."
                )
            x, padding = nn.functional.pad(x, self._margins, "circular"), [0, 0]
        elif left != right or top != bottom:
            x, padding = nn.functional.pad(x, self._margins), [0, 0]
        return nn.functional.conv2d(
            x, self.weight, self.bias, self.stride, padding, self.dilation, self.groups
        )

    def extra_repr(self) -> str:
        names = "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode"
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{self.in_channels}, {self.out_channels}, {options}, bias={self.bias is not None}"


def _margins(like: Any) -> list[int]:
    """The padding at the left, the right, the top and the bottom, if it counts no pixel twice."""
    margins = []
    for axis in 1, 0:
        reach = like.dilation[axis] * (like.kernel_size[axis] - 1)
        named = {"valid": 0, "same": reach}
        both = named[like.padding] if like.padding in named else 2 * like.padding[axis]
        allowed = {"zeros": math.inf, "circular": reach}.get(like.padding_mode, 0)
        if not 0 <= both <= allowed:
            raise ValueError(
                f"padding={like.padding!r} with padding_mode={like.padding_mode!r} cannot keep the "
                "norm at 1. Pad with zeros, or circularly by at most half of the kernel's reach."
            )
        margins += [both // 2, both - both // 2]
    return margins


def _shifted(filters: Tensor, basis: Tensor, down: int, across: int) -> Tensor:
    """Keep the channels in the span of a basis where they are, and move the others by a pixel."""
    kept = nn.functional.pad(filters, [0, across, 0, down])
    moved = nn.functional.pad(filters, [across, 0, down, 0])
    return moved + (basis @ (basis.mT @ (kept - moved).flatten(2))).view_as(moved)


def _composed(taps: Tensor, filters: Tensor) -> Tensor:
    """The one filter that does what these do, and then the ``taps``."""
    rows, columns, terms = taps.shape[3], taps.shape[4], []
    for i in range(rows):
        for j in range(columns):
            term = (taps[:, :, :, i, j] @ filters.flatten(2)).unflatten(2, filters.shape[2:])
            terms.append(nn.functional.pad(term, [j, columns - 1 - j, i, rows - 1 - i]))
    return torch.stack(terms).sum(0)
