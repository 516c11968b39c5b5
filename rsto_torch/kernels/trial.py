"""Compare a kernel with its reference, on one made-up matrix like those of a job."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rsto_torch.kernels.jobs import Job, Kernel, Muon
from rsto_torch.kernels.matrices import Matrices
from rsto_torch.kernels.reference import reference_of
from rsto_torch.kernels.reference.stacks import Stacks
from rsto_torch.manifolds._linalg import anywhere, gram_distance
from rsto_torch.manifolds.stiefel import gram_fault

_LR, _COUNT = 0.05, 3
_MOST_ROWS = 80  # of a weight under Adam, which has no product
_PLAIN_ENTRIES = 5008  # several programs' worth, and a part of one
#: As a share of the change that the reference makes. Muon's products are in half precision.
_TOLERANCES = {True: 0.03, False: 2e-3}


def _step(kernel: Kernel, clip: Tensor | None) -> float:
    """Take a kernel's step whatever its check says, and return the sum of its errors."""
    errors = kernel.check()
    for batch in kernel.batches():
        kernel.prepare(batch, clip)(True)
    return sum(float(torch.as_tensor(error).max()) for error in errors)


def fault_of(kind: type[Kernel], job: Job, aligned: bool) -> str | None:
    """What is wrong with this kind of kernel on such a job, in words; or None."""
    clip = torch.full((), 0.5, dtype=torch.float32, device=job.device) if job.clips else None
    found = like(job, aligned)
    try:
        error = _step(kind(found), clip)
    except torch.OutOfMemoryError:
        raise
    except Exception as cause:
        return f"cannot be compiled or launched: {cause!r}"
    _step(reference_of(expected := like(job, aligned), twin=True), clip)
    if not error < 1:
        return "refuses valid weights"
    for new, right, old in zip(*map(_results, (found, expected, like(job, aligned))), strict=True):
        gap, change = float((new - right).norm()), float((right - old).norm())
        if not gap <= _TOLERANCES[isinstance(job.method, Muon)] * change + 1e-6 * float(old.norm()):
            return (
                f"disagrees with its reference: they differ by {gap:.3g}, in a step of {change:.3g}"
            )
    if found.masters and not torch.equal(found.masters[0].to(found.weights[0]), found.weights[0]):
        return "does not round the weights as torch does"
    return _drift(found)


def _results(job: Job) -> list[Tensor]:
    return [(job.masters or job.weights)[0], *(tensors[0] for tensors in job.state)]


def _drift(job: Job) -> str | None:
    if job.matrices is None or not job.matrices.orthonormal:
        return None
    x, (short, long) = Stacks(job).points(range(1)), sorted(job.matrices.sides)
    x = (x if x.shape[1] == long else x.mT) * (short**0.5 / x.norm())
    cause = gram_fault(float(gram_distance(x)), long, short, torch.float32, 0)
    return cause and f"leaves the manifold: {cause}"


def _one(job: Job, matrices: Matrices) -> Matrices:
    """The first matrix alone, and under Adam only some of its rows."""
    (rows, columns), offset = matrices.sides, matrices.offsets[0] % matrices.pitch
    if not isinstance(job.method, Muon):
        rows = min(rows, _MOST_ROWS + rows % 16)
    return matrices._replace(sides=(rows, columns), offsets=(offset,))


def like(job: Job, aligned: bool = True) -> Job:
    """A job of the same kind, on one parameter of seeded values. Its state is in mid-run."""
    device, matrices = job.device, job.matrices and _one(job, job.matrices)
    shape = (matrices.sides[0], matrices.pitch) if matrices else (_PLAIN_ENTRIES,)
    dice = torch.Generator(device).manual_seed(0)

    def drawn(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Tensor:
        entries = math.prod(shape) + (not aligned)
        values = torch.randn(entries, generator=dice, dtype=torch.float32, device=device)
        return values.to(dtype)[not aligned :].view(shape)

    point, weight = drawn(shape), drawn(shape, job.weights[0].dtype)
    if matrices:
        _constrain(point[:, matrices.offsets[0] :][:, : matrices.sides[1]], matrices)
    state = []
    for index, (entry, *_) in enumerate(job.state):
        full = entry.numel() == job.weights[0].numel()
        value = drawn(shape if full or not matrices else matrices.slices).mul_(0.5)
        state.append([value.square_().add_(0.1) if index else value])
    count = torch.full((), _COUNT, dtype=torch.float32, device=device)
    return replace(
        job,
        matrices=matrices,
        weights=[weight.copy_(point)],
        gradients=[drawn(shape, job.gradients[0].dtype)],
        masters=[point] * bool(job.masters),
        state=state,
        lr=torch.full_like(count, _LR) if isinstance(job.lr, Tensor) else _LR,
        counts=[count] if job.captured else _COUNT,
        trusts_weights=False,
        trusts_state=False,
    )


def _constrain(x: Tensor, matrices: Matrices) -> None:
    if matrices.orthonormal:
        tall = x if x.shape[0] >= x.shape[1] else x.mT
        tall.copy_(anywhere(torch.linalg.qr, tall)[0])
    else:
        x.div_(torch.linalg.vector_norm(x[None], dim=matrices.axes, keepdim=True)[0])
    x.mul_(matrices.size if isinstance(matrices.size, float) else 1.5)
