"""The library's optimizers as methods of the harness."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch

import rsto_torch as rsto
from benchmarks.papers.runs import Run
from rsto_torch.optim.sampler import AdaptiveBatchSampler
from rsto_torch.optim.schedulers import InverseTimeLR, PowerDecayLR, follow_stages
from rsto_torch.optim.theory import Stage

Steps = Iterator[torch.optim.Optimizer]


def loop(run: Run, optimizer: Any, scheduler: Any = None, batch: int | None = None) -> Steps:
    """Step on new batches for ever, and yield the optimizer after each step."""
    while True:
        optimizer.step(run.batch(batch))
        if scheduler is not None:
            scheduler.step()
        yield optimizer


def root_decay(kind: type, run: Run, lr: float, **options: Any) -> Steps:
    """An optimizer of one gradient a step, with the step lr / √t."""
    optimizer = kind(run.parameters, lr, **options)
    return loop(run, optimizer, PowerDecayLR(optimizer))


def rsrm(run: Run, lr: float, first_batch: int = 100, **options: Any) -> Steps:
    """RSRM on half batches, so that a step costs as many evaluations as one of RSGD."""
    optimizer = rsto.RSRM(run.parameters, lr, full_closure=run.full(first_batch), **options)
    return loop(run, optimizer, batch=max(1, run.task.batch // 2))


def periodic(
    kind: type,
    run: Run,
    lr: float,
    decay: float = 0.0,
    hold_after: int | None = None,
    shrink: float = 1.0,
    **options: Any,
) -> Steps:
    """An optimizer whose step changes once a period, if at all.

    With ``decay`` the step of period s = 0, 1, … is lr / (1 + decay * s), so that ``decay`` is the
    papers' α₀λ and does not depend on the data's scale. With ``shrink`` it is lr * shrink**s.
    """
    period = run.task.period
    if kind is not rsto.RSGD:
        options.update(period=period, full_closure=run.full())
    optimizer = kind(run.parameters, lr, **options)
    scheduler: Any = None
    if decay:
        scheduler = InverseTimeLR(optimizer, decay / lr, period, hold_after)
    elif shrink != 1:
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, period, shrink)
    return loop(run, optimizer, scheduler)


def staged(run: Run, stages: Iterable[Stage]) -> Steps:
    """RSPIDER under a theorem's settings."""
    optimizer = rsto.RSPIDER(run.parameters, 1.0, period=1)
    sampler = AdaptiveBatchSampler(optimizer, run.samples, 10**9, generator=run.generator)
    rows = iter(sampler)
    for stage in follow_stages(optimizer, stages, seed=run.seed):
        batch = run.batch(stage.batch_size) if stage.batch_size else run.closure(next(rows))
        optimizer.step(batch, full_closure=lambda: run.full(stage.refresh_size)())
        yield optimizer
