"""`solve` and `minimize`: check the arguments, run, and change nothing on an error."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from rsto_torch._precision import full_precision
from rsto_torch._progress import Bar
from rsto_torch._shards.dtensor import is_sharded
from rsto_torch.optim._replay.side_effects import Buffers
from rsto_torch.solving._data import NoData, source
from rsto_torch.solving._objective import Objective
from rsto_torch.solving._result import Log, Result
from rsto_torch.solving._run import Run
from rsto_torch.solving._steps import check_given


def solve(
    problem: nn.Module,
    data: Any,
    *,
    tol: float = 1e-6,
    max_passes: float | None = None,
    batch_size: int | None = None,
    optimizer: Any = None,
    progress: bool | None = None,
) -> Result:
    """Minimise a problem's mean loss over the data, and leave the solution in the problem.

    Args:
        problem: A module that maps a batch to its mean loss. If it has a ``penalty``, that covers
            the parameters in its ``penalized``, or else the constrained ones, or else all.
        data: A tensor, NumPy array or DataFrame with a row for each sample, a tuple of those, an
            `ObservedMatrix` or a loader.
        tol: The relative distance from a local minimum to reach.
        max_passes: The most gradients and Hessian products to spend, over the number of samples.
            By default from 2,000 on large data to 30,000 on small, or 300 with ``optimizer``.
        batch_size: That of the stochastic steps; by default a hundredth of the samples, or a
            25th on large data, from 4 to 512.
        optimizer: A class such as `RSPIDER`, or an optimizer of the problem's parameters, to take
            all the steps. By default Newton's method does, after `RSVRG` or `RProxSPB` on large
            data.
        progress: Whether to show a progress bar; by default, only on a terminal.

    Returns:
        The outcome. A run that stops short warns, and leaves its best point in the problem.
    """
    enough = isinstance(max_passes, numbers.Real) and float(max_passes) >= 1
    if max_passes is not None and not enough:
        raise ValueError(f"max_passes={max_passes!r} must be 1 or more: the start takes one.")
    whole = isinstance(batch_size, numbers.Integral)
    if batch_size is not None and not (whole and batch_size > 0):
        raise ValueError(f"batch_size={batch_size!r} must be None or an integer from 1.")
    if not isinstance(problem, nn.Module):
        raise TypeError(
            f"problem must be a module that maps a batch to its loss, not {problem!r}. For a cost "
            "with no data, use rsto.minimize."
        )
    params = _trainable(problem.parameters())
    reader = source(data, problem, params[0], batch_size)
    objective = Objective(problem, params, reader, isinstance(optimizer, torch.optim.Optimizer))
    objective.budget = max_passes or 0  # the default waits for a loader's samples to be counted
    if optimizer is not None:
        check_given(optimizer, objective)
    return _run(objective, params, tol, math.inf, optimizer, progress)


class _Cost(nn.Module):
    """A cost as a problem. It holds the module whose buffers the cost may change."""

    def __init__(self, cost: Callable[[], Tensor], module: nn.Module | None) -> None:
        super().__init__()
        self.cost, self.module = cost, module

    def forward(self, batch: None) -> Tensor:
        return self.cost()


def minimize(
    cost: Callable[[], Tensor],
    params: nn.Module | Tensor | Iterable[Tensor],
    *,
    tol: float = 1e-6,
    max_iterations: int = 1000,
    progress: bool | None = None,
) -> Result:
    """Minimise a smooth cost by Newton's method, and leave the solution in the parameters.

    Args:
        cost: Takes no argument, and returns a scalar tensor. It does not call ``backward``.
        params: A module, or any mix of constrained parameters and plain tensors that require
            gradients.
        tol: The relative distance from a local minimum to reach.
        max_iterations: The most Newton steps. After them the reason is ``"max_passes"``.
        progress: Whether to show a progress bar; by default, only on a terminal.

    Returns:
        The outcome, as from `solve`. A pass is one gradient or Hessian product.
    """
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 0:
        raise ValueError(f"max_iterations={max_iterations!r} must be an integer from 0.")
    if not callable(cost):
        raise TypeError(
            f"cost must be a function such as lambda: f(x), not a {type(cost).__name__}."
        )
    module = params if isinstance(params, nn.Module) else None
    tensors = _trainable(module.parameters() if module is not None else _listed(params))
    problem = _Cost(cost, module)
    objective = Objective(problem, tensors, NoData(problem, tensors[0]), given=False)
    return _run(objective, tensors, tol, max_iterations, None, progress)


def _run(
    objective: Objective,
    params: list[Tensor],
    tol: float,
    most_iterations: float,
    optimizer: Any,
    progress: bool | None,
) -> Result:
    if not isinstance(tol, numbers.Real) or not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol={tol!r} must be a finite number, 0 or more.")
    bar, buffers = Bar(progress, tol), Buffers(objective.problem)
    before = [(p, p.detach().clone(), p.grad) for p in params]
    try:
        with (
            full_precision({p.device.type for p in params}),
            torch.inference_mode(False),
            torch.no_grad(),
        ):
            log = Log(objective, most_iterations, bar)
            result, advice = Run(objective, tol, log).finish(optimizer)
    except BaseException:
        objective.narrow()
        buffers.restore()
        for parameter, values, _ in before:
            parameter.detach().copy_(values)
        raise
    finally:
        bar.close()
        for parameter, _, gradient in before:
            parameter.grad = gradient
    if advice is not None:
        budget = "max_passes" if most_iterations == math.inf else "max_iterations"
        message = f"The run has not converged to tol={tol:g}: {advice.format(budget=budget)}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result


def _listed(params: Any) -> list[Tensor]:
    """Each tensor once."""
    several = isinstance(params, Iterable) and not isinstance(params, Tensor)
    tensors = list(params) if several else [params]
    for tensor in tensors:
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"params must be a module, a tensor or several tensors; got a "
                f"{type(tensor).__name__}."
            )
        if not tensor.is_leaf or not (tensor.requires_grad or isinstance(tensor, nn.Parameter)):
            raise ValueError(
                f"A tensor of shape {tuple(tensor.shape)} is computed from others, or does not "
                "require gradients. Pass tensor.detach().requires_grad_(), and use that in cost."
            )
    return list({id(tensor): tensor for tensor in tensors}.values())


def _trainable(tensors: Iterable[Tensor]) -> list[Tensor]:
    params = [p for p in tensors if p.requires_grad and p.numel()]
    if not params:
        raise ValueError("There is no parameter that requires a gradient.")
    for parameter in params:
        if torch.finfo(parameter.dtype).bits < 32 or is_sharded(parameter):
            raise ValueError(
                f"A parameter is sharded or in half precision ({parameter.dtype}). Solving needs "
                "whole ones in float32 or better: call .float(), or write the loop yourself."
            )
    return params
