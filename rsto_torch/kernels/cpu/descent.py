"""SGD and Adam with one scale for each point, as the numbers of one recurrence."""

from typing import NamedTuple

from rsto_torch.kernels import cpu
from rsto_torch.kernels.jobs import SGD, Adam, Job


class Descent(NamedTuple):
    """With t the tangent part of ``sign`` g + ``decay`` x, and T the projection,

        m = memory T(m) + weight t,    v = second v + (1 - second) |t|²

    SGD moves by -lr m, or if it looks ``ahead`` by -lr (t + memory m). Adam moves by
    -lr m / (scale sqrt(v) + floor), and takes a t below ``noise`` times its whole for zero.
    """

    sign: float
    decay: float
    lr: float
    memory: float
    weight: float
    ahead: bool = False
    second: float = 0.0
    scale: float = 0.0
    floor: float = 0.0
    noise: float = 0.0


def descent_of(job: Job) -> Descent | None:
    """None if the job is not for the C++ kernels."""
    method, count, lr = job.method, job.counts, job.lr
    if (
        cpu.compiled is None
        or job.masters
        or not (isinstance(count, int) and isinstance(lr, float))
    ):
        return None
    assert isinstance(method, SGD | Adam)
    start = -1.0 if method.maximize else 1.0, 0.0 if method.decoupled else method.decay, lr
    if isinstance(method, SGD):
        weight = 1.0 if method.first or not method.momentum else 1 - method.dampening
        return Descent(*start, method.momentum, weight, method.nesterov)
    first, second = method.betas
    bias = 1 - first ** (count + 1)
    divisor = bias / (1 - second ** (count + 1)) ** 0.5, method.eps * bias
    return (
        None
        if method.angular
        else Descent(*start, first, 1 - first, False, second, *divisor, job.noise)
    )
