"""Plain parameters under Adam or SGD, by torch's own fused kernels."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch.kernels.jobs import SGD, WORTH_TRUSTING, Adam, Job, Kernel, Write
from rsto_torch.kernels.reference.lists import sign_error, size_error


def _kernel(method: Any) -> Any:
    name = "sgd" if isinstance(method, SGD) else "adamw" if method.decoupled else "adam"
    return getattr(torch, f"_fused_{name}_")


class Fused(Kernel):
    """It allocates nothing, and takes the verdict as it would a gradient scaler's."""

    surveys = False

    @staticmethod
    def takes(job: Job) -> bool:
        """Whether torch has a kernel for this."""
        needs_more = job.matrices or job.masters or job.clips or job.captured
        alike = job.gradients[0].dtype is job.weights[0].dtype
        return not needs_more and alike

    def check(self) -> list[Any]:
        job, errors = self.job, []
        tensors = [w for w in job.weights if not job.trusts_weights or w.numel() < WORTH_TRUSTING]
        if not job.trusts_state:
            tensors += [tensor for entry in job.state for tensor in entry]
            errors += [sign_error(job.state[1])] if len(job.state) > 1 else []
        return [size_error(job.gradients + tensors, on_host=True), *errors]

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        job, method, shrink = self.job, self.job.method, 1.0
        assert isinstance(job.counts, int) and isinstance(job.lr, float)
        options: dict[str, Any] = dict(lr=job.lr, weight_decay=method.decay)
        if isinstance(method, Adam):
            options.update(beta1=method.betas[0], beta2=method.betas[1], eps=method.eps)
            options.update(amsgrad=len(job.state) == 3)
            count = torch.full((), job.counts + 1, dtype=torch.float32, device=job.device)
            state = [*[*job.state, []][:3], [count] * len(job.weights)]
        else:
            assert isinstance(method, SGD)
            if method.decoupled:
                shrink, options["weight_decay"] = 1 - job.lr * method.decay, 0.0
            options.update(momentum=method.momentum, dampening=method.dampening)
            options.update(nesterov=method.nesterov, is_first_step=method.first)
            state = job.state or [[]]
        step = partial(_kernel(method), job.weights, job.gradients, *state, **options)

        def write(good: Any) -> None:
            bad = None if good is True else good.logical_not().float()
            if shrink != 1:
                factor: Any = (
                    shrink if bad is None else job.weights[0].new_full((), shrink).where(good, 1)
                )
                torch._foreach_mul_(job.weights, factor)
            step(maximize=method.maximize, found_inf=bad)

        return write
