"""Heavy-ball momentum, with torch's conventions."""

import torch
from torch import Tensor

from rsto_torch.optim._declarations import DECAY, FRACTION, Option
from rsto_torch.optim.estimators.base import Estimator, Options, Sample, State


class Momentum(Estimator):
    """m = momentum * T(m) + (1 - dampening) * g, starting from m = g."""

    takes = {"momentum": Option(0.0, *DECAY), "dampening": Option(0.0, *FRACTION)}
    carried = ("momentum_buffer",)
    averages = True
    needs, bounded = "entries", True

    def starts_at_zero(self, options: Options) -> bool:
        return not options.get("dampening")

    def gain(self, options: Options) -> float:
        return 1 / (1 - options["momentum"])

    def init_state(self, sample: Sample, options: Options) -> State:
        return {"momentum_buffer": sample.gradient} if options["momentum"] else {}

    def update(self, sample: Sample, state: State, options: Options) -> tuple[Tensor, State]:
        momentum, dampening = options["momentum"], options.get("dampening")
        if not momentum:
            return sample.riemannian, {}
        if "momentum_buffer" in state:
            gradient = sample.gradient * (1 - dampening) if dampening else sample.gradient
            buffer = sample.space.gradient_plus(gradient, state["momentum_buffer"], momentum)
        else:
            buffer = sample.riemannian
        if options.get("nesterov"):
            return torch.add(sample.riemannian, buffer, alpha=momentum), {"momentum_buffer": buffer}
        return buffer, {"momentum_buffer": buffer}
