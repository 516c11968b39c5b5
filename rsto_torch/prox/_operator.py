"""The solver as one operator of a compiled graph, since its work depends on the values."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.prox._problem import Means, Problem, ProxResult

#: What a graph cannot hold of each call that has been recorded.
_CALLS: list[Any] = []


@torch.library.custom_op(
    "rsto_torch::tangent_prox", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)
def _operator(x: Tensor, v: Tensor, step: Tensor, start: Tensor | None, call: int) -> list[Tensor]:
    solve, penalty, means = _CALLS[call]
    with torch.no_grad(), full_precision([x.device.type]):
        return [each.contiguous() for each in solve(Problem(x, v, step, penalty, start), means)]


@_operator.register_fake
def _(x: Tensor, v: Tensor, step: Tensor, start: Tensor | None, call: int) -> list[Tensor]:
    count, p = len(x), min(x.shape[1:])
    flags = [x.new_empty(count, dtype=dtype) for dtype in (torch.int64, torch.bool)]
    return [x.new_empty(x.shape), x.new_empty(count, p, p), *flags]


def recorded(solve: Callable[..., ProxResult], problem: Problem, means: Means) -> ProxResult:
    """The result of a ``solve`` that runs whenever the graph does."""
    x, v, step, penalty, start, _ = problem
    if (call := (solve, penalty, means)) not in _CALLS:
        _CALLS.append(call)
    step = step if isinstance(step, Tensor) else x.new_full((), step)
    return ProxResult(*_operator(x, v, step, start, _CALLS.index(call)))
