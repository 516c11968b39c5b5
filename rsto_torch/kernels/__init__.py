"""Whole steps as functions of tensors and numbers, and the one place that chooses among them.

`reference` is plain torch. `triton` has its twins for a GPU, each of which is compared with it
where it first runs. `cpu` is in C++, and also speeds up single operations of the general step.
"""

import functools
import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch

from rsto_torch.kernels import cpu
from rsto_torch.kernels.cpu import narrow, spheres
from rsto_torch.kernels.cpu.backend import BACKENDS as BACKENDS
from rsto_torch.kernels.cpu.backend import Backend as Backend
from rsto_torch.kernels.cpu.spaces import has_kernels
from rsto_torch.kernels.jobs import NARROW, Job, Kernel, Muon, Recurrence, is_capturing
from rsto_torch.kernels.matrices import Matrices, matrices_of
from rsto_torch.kernels.reference import auto, reference_of
from rsto_torch.kernels.reference.fused import Fused
from rsto_torch.kernels.trial import attempted, fault_of, fault_of_auto, fault_of_products
from rsto_torch.manifolds._space import Geometry, Space

#: The short side from which float32 products are made of float16 ones.
LEAST_HALVED = 512
#: Why each variant of a Triton kernel that has been tried cannot be used, or None if it can.
_FAULTS: dict[Hashable, str | None] = {}


def runs_triton(device: torch.device) -> bool:
    """Whether steps on this device try the Triton kernels. On a CPU, only its interpreter can."""
    if device.type == "cuda":
        return _has_triton() and torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1" and _has_triton()


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def compiled_supports(geometry: Geometry, matrices: Matrices, clips: bool) -> bool:
    """Whether a C++ kernel takes the whole step of SGD or Adam, given `Backend.geometry`."""
    return narrow.supports(geometry, clips) if matrices.orthonormal else spheres.supports(matrices)


def why_none(geometry: Geometry, weight: torch.Tensor, kind: str) -> str | None:
    """Why no compiled kernel, ours or torch's, is for such a weight. ``kind`` describes it."""
    device, flat = weight.device.type, geometry.space is Space
    if device == "cuda":
        if not (flat or runs_triton(weight.device)):
            return "the kernels for a GPU need Triton, and compute capability 8 or more"
        written = bool(matrices_of(geometry, tuple(weight.shape)))
    elif cpu.compiled is None:
        return cpu.missing
    elif device != "cpu":
        return f"it is on {device!r}, and the kernels are for the CPU and for CUDA"
    else:
        written = has_kernels(geometry)
    return None if flat or (written and not weight.is_complex()) else f"none is written for {kind}"


def choose(job: Job, triton: bool, strict: bool = False) -> Kernel | None:
    """The kernel for a job, if one is better than the general step.

    Args:
        job: Its tensors are not written. A C++ kernel reads them, and declines what is unsafe.
        triton: Whether to try the Triton kernels. See `runs_triton`.
        strict: If one of those fails, raise ``RuntimeError`` and do not warn.
    """
    if triton and (twin := _twin(job, strict)) is not None:
        return twin
    if isinstance(job.method, Recurrence):
        return None
    if isinstance(job.method, Muon):
        return reference_of(job)
    if job.matrices is not None:
        return (narrow if job.matrices.orthonormal else spheres).start(job)
    return Fused(job) if Fused.takes(job) else None


def for_subproblem(
    x: torch.Tensor, grouped: bool, captured: bool, fault: Callable[[Any], str | None], strict: bool
) -> Any:
    """Triton's kernel for `L1`'s subproblem, or ``grouped`` for `L21`'s, if it suits the stack.

    Its reference is in `prox`, and so is the ``fault`` that compares them.
    """
    count, (side, length) = len(x), sorted(x.shape[1:])
    # One program takes a whole matrix, so a few long ones would leave the chip idle.
    pays = captured or length <= 4096 or count * side >= 1024
    if not (side <= NARROW and pays and x.dtype is torch.float32 and length < 2**25):
        return None
    twin = (twins := _twins(strict)) and twins.Subproblem(x.shape[1:], grouped, x.device)
    return twin and _checked(twin, x.device, fault, strict)


def for_auto(like: Any, triton: bool, strict: bool) -> Callable[..., auto.Tuning]:
    """`reference.auto.follow`, or its twin for such scalars."""
    twin = triton and (twins := _twins(strict)) and twins.Follow(like.device)
    return (twin and _checked(twin, like.device, fault_of_auto, strict)) or auto.follow


def for_products(count: int, sides: tuple[int, ...], device: torch.device, strict: bool) -> Any:
    """Triton's `Products` for so many matrices, if they are large enough to gain by them."""
    short, long = sorted(sides)
    # On paper, the passes and the launches that make the halves would otherwise cost the gain.
    if (
        short < LEAST_HALVED
        or count * long * short**2 < 32 * LEAST_HALVED**3
        or long * short > 2**30
    ):
        return None
    twin = (twins := _twins(strict)) and twins.Candidate((long, short), device)
    return twin and _checked(twin, device, fault_of_products, strict) and twin.products


def _twins(strict: bool) -> Any:
    try:
        return importlib.import_module("rsto_torch.kernels.triton")
    except Exception as error:  # such as a Triton that is too old
        return _failed("The Triton kernels", "import", f"cannot be imported: {error!r}", strict)


def _twin(job: Job, strict: bool) -> Any:
    twin = (twins := _twins(strict)) and twins.twin_of(job)
    return twin and _checked(
        twin, job.device, lambda twin: fault_of(type(twin), job, twin.aligned), strict
    )


def _checked(twin: Any, device: torch.device, find: Callable[[Any], Any], strict: bool) -> Any:
    """The kernel, if no fault is found where it first runs."""
    if (variant := twin.variant) in _FAULTS:
        fault = _FAULTS[variant]
    elif is_capturing(device):
        return None  # the comparison would read from the device
    else:
        fault = attempted(find, twin)
    if fault is not None:
        return _failed(f"The Triton kernel {twin.name}", variant, fault, strict)
    _FAULTS[variant] = None
    return twin


def _failed(subject: str, variant: Hashable, fault: str, strict: bool) -> Kernel | None:
    if strict:
        raise RuntimeError(
            f"{subject} {fault}. Leave fused at None, and plain torch steps instead."
        )
    if variant not in _FAULTS:
        _FAULTS[variant] = fault
        warnings.warn(
            f"{subject} {fault}. Plain torch steps instead, which is slower. Please report this.",
            stacklevel=2,
        )
    return None
