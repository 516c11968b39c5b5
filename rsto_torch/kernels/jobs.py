"""What a kernel is given, and what it offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsto_torch.kernels.matrices import Matrices

#: While the squares of weights, gradients and state add up to less than this, and no step or decay
#: is above `LARGEST_OPTION`, no square and no new weight can overflow, even in float32.
LARGEST_SQUARES, LARGEST_OPTION = 1e28, 1e3
#: A weight with fewer entries is checked in every step, also if it is trusted.
WORTH_TRUSTING = 2**16
#: The most columns that one Triton program takes. With more, its registers would spill.
NARROW = 32

#: Writes a step, given the verdict: True, or a tensor on the device. It allocates nothing.
Write = Callable[[Any], None]


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, so that nothing runs until it is replayed."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


class Muon(NamedTuple):
    """One-pass recursive momentum, and its polar factor.

    The state is the residual, and then the two entries of a learnt size. ``decay`` is coupled, and
    so acts on that size alone.
    """

    memory: float
    correction: float
    eps: float
    decay: float
    maximize: bool


class Adam(NamedTuple):
    """The state is the mean, the squares, and under AMSGrad their maximum.

    On a sphere each slice has one square, unless ``angular`` gives the move of an entry, as a share
    of its size, at which a step turns the slice by ``lr``.
    """

    betas: tuple[float, float]
    eps: float
    decay: float
    decoupled: bool
    maximize: bool
    angular: float = 0.0


class SGD(NamedTuple):
    """The state is the momentum, if there is one. The ``first`` step starts it at the gradient."""

    momentum: float
    dampening: float
    nesterov: bool
    first: bool
    decay: float
    decoupled: bool
    maximize: bool


class Recurrence(NamedTuple):
    """Each estimator of ours, and then a rule, on narrow orthonormal matrices.

    P projects on the tangent space at x, and t is P(±g + ``decay`` x). If the method is ``paired``,
    k is the same of the gradient h at the reference point r, and otherwise zero. In step number n,

        m = memory - rho / n**rho_power
        e = (1 - dampening - m (1 - correction)) t + m P(s - correction k)

    The state is s, and then any r. Unless it is ``fixed``, they become e - ``spent`` t, and x.
    The estimate is e, or else t + ``ahead`` e. The step is divided by n**``lr_power``.

    Attributes:
        rule: "plain" moves against the estimate, and "polar" against its polar factor, which fades
            by ``gain`` and ``eps``. Under "adam" the estimate is t, and e its mean. The state then
            goes on with the mean of |t|², whose decay is ``second``, and AMSGrad's maximum.
        measures: Whether `Kernel.measured` will be asked for.
        given: Whether the job will be given its `Job.moves`.
    """

    rule: str
    maximize: bool
    paired: bool
    fixed: bool
    measures: bool
    given: bool
    decay: float = 0.0
    memory: float = 0.0
    rho: float = 0.0
    rho_power: float = 0.0
    dampening: float = 0.0
    correction: float = 1.0
    spent: float = 0.0
    ahead: float = 0.0
    lr_power: float = 0.0
    gain: float = 1.0
    eps: float = 0.0
    second: float = 0.0


@dataclass(slots=True)
class Job:
    """One step of some parameters of one dtype and device. Each list has a tensor for each.

    Every tensor of a parameter's shape is dense, and has its strides.

    Attributes:
        matrices: Those that make up each parameter, or None for plain ones of any shapes.
        masters: The float32 copies of weights in half precision, or else none. An entry that does
            not round to its weight's is out of date.
        state: A list for each entry. For the C++ kernels, one tensor may hold those of all.
        lr: The step.
        counts: The steps so far. A captured step has a tensor for each parameter.
        room: The bytes that the temporaries may take.
        noise: A gradient whose tangent part is below this share of it is only rounding.
        lengths: The bounds on a slice's squared norm, over the one that it should have.
        clips: Whether `Kernel.prepare` will get a factor.
        trusts_weights: Whether only such steps have written to them since they were last checked.
        trusts_state: The same of the state.
        earlier: The gradients at the reference points, as one stack of float32 matrices.
        moves: Such a stack, which ``lr`` multiplies in the place of the rule's, and their lengths.
        alike: In a trial, the `count` of the job that it stands for.
    """

    method: Muon | Adam | SGD | Recurrence
    matrices: Matrices | None
    weights: list[Tensor]
    gradients: list[Tensor]
    state: list[list[Tensor]]
    lr: float | Tensor
    counts: int | list[Tensor]
    masters: list[Tensor] = field(default_factory=list)
    room: int = 0
    noise: float = 0.0
    lengths: tuple[float, float] = (1e-6, 1e6)
    clips: bool = False
    trusts_weights: bool = False
    trusts_state: bool = False
    earlier: Tensor | None = None
    moves: tuple[Tensor, Tensor] | None = None
    alike: int = 0

    @property
    def device(self) -> torch.device:
        """That of all tensors."""
        return self.weights[0].device

    @property
    def captured(self) -> bool:
        """Whether the host may know nothing of the step's values."""
        return not isinstance(self.counts, int)

    @property
    def count(self) -> int:
        """The number of all matrices."""
        return len(self.weights) * (len(self.matrices.offsets) if self.matrices else 1)

    def bounds(self) -> tuple[float, float]:
        """Those of a slice's squared norm, beyond which it has been moved off its manifold."""
        assert self.matrices is not None
        if not isinstance(size := self.matrices.size, float):
            return 1e-20, 1e20  # any by which a step can divide
        squares = size**2 * (min(self.matrices.sides) if self.matrices.orthonormal else 1)
        return self.lengths[0] * squares, self.lengths[1] * squares

    def batches(self, most: int) -> list[range]:
        """The matrices in equal runs of at most so many, or of one."""
        runs = -(-self.count // max(1, most))
        each = -(-self.count // runs)
        return [range(i, min(i + each, self.count)) for i in range(0, self.count, each)]


class Kernel:
    """A job's step. Call `check`, and then `prepare` for each of the `batches`."""

    #: Whether it needs its `check` even if nobody wants the errors.
    surveys = True

    def __init__(self, job: Job) -> None:
        self.job = job

    def check(self) -> list[Any]:
        """Errors that are all below 1 if the step cannot fail. It writes nothing."""
        raise NotImplementedError

    def squares(self) -> Tensor:
        """The estimate's squared norm, by which it is clipped."""
        raise NotImplementedError

    def measured(self) -> Tensor:
        """Of a `Recurrence`: the estimate's square, |g|², |y|², <y, s> and |s|².

        Here y is t - P(k), and s is P(x - r).
        """
        raise NotImplementedError

    def estimates(self) -> tuple[Tensor, Tensor]:
        """Of a `Recurrence` that is not Adam's: the points and the estimates, as new stacks."""
        raise NotImplementedError

    def batches(self) -> Sequence[range]:
        """The runs of matrices that fit in the job's room, the longest first."""
        return [range(self.job.count)]

    @property
    def held(self) -> int:
        """About the bytes that the first of those needs."""
        return 0

    def prepare(self, batch: range, clip: Tensor | None) -> Write:
        """Do all that can fail for these matrices, and write nothing."""
        raise NotImplementedError
