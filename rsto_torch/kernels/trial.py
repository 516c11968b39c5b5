"""Compare a kernel with its reference, on one made-up matrix like those of a job."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rsto_torch._precision import full_precision
from rsto_torch.kernels.jobs import Adam, Job, Kernel, Muon
from rsto_torch.kernels.matrices import Matrices
from rsto_torch.kernels.reference import auto, reference_of
from rsto_torch.kernels.reference.stacks import Stacks
from rsto_torch.manifolds._linalg import gram_distance
from rsto_torch.manifolds._orthonormalize import orthonormalize
from rsto_torch.manifolds._products import Products
from rsto_torch.manifolds._space import Route
from rsto_torch.manifolds.stiefel import gram_fault

_LR, _COUNT = 0.05, 3
_MOST_ROWS = 80  # of a weight under Adam, which has no product
_PLAIN_ENTRIES = 5008  # several programs' worth, and a part of one
#: As a share of the change that the reference makes. Muon's products are in half precision.
_TOLERANCES = {True: 0.03, False: 2e-3}


def attempted(find: Callable[[Any], str | None], twin: Any) -> str | None:
    """What a comparison finds wrong with a kernel, which may also be that it cannot run."""
    try:
        return find(twin)
    except torch.OutOfMemoryError:
        raise
    except Exception as cause:
        return f"cannot be compiled or launched: {cause!r}"


def disagreement(new: Tensor, right: Tensor, old: Tensor, tolerance: float) -> str | None:
    """Unless a result is within this share of the change that the reference makes, in words."""
    gap, change = float((new - right).norm()), float((right - old).norm())
    if gap <= tolerance * change + 1e-6 * float(old.norm()):
        return None
    return f"disagrees with its reference: they differ by {gap:.3g}, in a step of {change:.3g}"


def _step(kernel: Kernel, clip: Tensor | None) -> tuple[float, list[Tensor]]:
    """Take a kernel's step whatever its check says. Returns the sum of its errors, and all that it
    has measured."""
    errors, method = kernel.check(), kernel.job.method
    measured = [*kernel.measured()] if getattr(method, "measures", False) else []
    measured += kernel.estimates() if getattr(method, "given", False) else []
    for batch in kernel.batches():
        kernel.prepare(batch, clip)(True)
    return sum(float(torch.as_tensor(error).max()) for error in errors), measured


def fault_of(kind: type[Kernel], job: Job, aligned: bool) -> str | None:
    """What is wrong with this kind of kernel on such a job, in words; or None."""
    clip = torch.full((), 0.5, dtype=torch.float32, device=job.device) if job.clips else None
    error, measured = _step(kind(found := like(job, aligned)), clip)
    wanted = _step(reference_of(expected := like(job, aligned), twin=True), clip)[1]
    if not error < 1:
        return "refuses valid weights"
    results = [*zip(*map(_results, (found, expected, like(job, aligned))), strict=True)]
    results += [(new, right, 0 * right) for new, right in zip(measured, wanted, strict=True)]
    for new, right, old in results:
        if cause := disagreement(new, right, old, _TOLERANCES[isinstance(job.method, Muon)]):
            return cause
    if found.masters and not torch.equal(found.masters[0].to(found.weights[0]), found.weights[0]):
        return "does not round the weights as torch does"
    return _drift(found)


def fault_of_auto(twin: Any) -> str | None:
    """The same of a twin of `reference.auto.follow`."""
    numbers = torch.tensor([9.0, 2.0, 5.0, 0.3, 0.02, 0.01, 0.01, 5.0]).to(
        twin.device, torch.float32
    )
    extent, pair = auto.Extent(*numbers[:3]), auto.Pair(*numbers[3:])
    given = auto.follow(auto.start(extent, True), pair, extent, 2, 1e-7, 0.3), pair, extent
    found, expected = (follow(*given, _COUNT, 1e-7, 0.3) for follow in (twin, auto.follow))
    pairs = [(found[key], value) for key, value in expected.items() if value.isfinite()]
    return next(filter(None, (disagreement(a, b, 0 * b, 1e-4) for a, b in pairs)), None)


def fault_of_products(twin: Any) -> str | None:
    """The same of a twin of `Products`, which must be about as near to float64's as torch is."""
    (rows, columns), dice = twin.sides, torch.Generator(twin.device).manual_seed(0)
    draw = partial(torch.randn, generator=dice, dtype=torch.float32, device=twin.device)
    x, small = draw(1, rows, columns), draw(1, columns, columns)

    def results(products: Products, x: Tensor, small: Tensor) -> list[Tensor]:
        # A few columns are enough to compare.
        found = products.overlap(x, x), products.add_times(x, x, small, -0.5, reuse=False)
        return [each[:, :, -16:].double() for each in found]

    last, whole = x[:, :, -16:].double(), x.double()
    exact = whole.mT @ last, last - whole @ small[:, :, -16:].double() / 2
    del whole
    with full_precision([twin.device.type]):
        found, plain = (results(each, x, small) for each in (twin.products(), Products()))
    for new, usual, right in zip(found, plain, exact, strict=True):
        allowed = 4 * float((usual - right).norm() / right.norm())
        if cause := disagreement(new, right, 0 * right, max(allowed, 1e-6)):
            return cause
    return None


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
    if isinstance(job.method, Adam):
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
    gradient, earlier, moves = drawn(shape, job.gradients[0].dtype), None, None
    if job.earlier is not None and matrices:
        earlier = (gradient + 0.3 * drawn(shape))[None].contiguous()
        _constrain(state[1][0].copy_(point - _LR * gradient / max(shape) ** 0.5), matrices)
    if getattr(job.method, "given", False):
        move = _tangent(point, drawn(shape))[None].contiguous()
        moves = move, move.norm().view(1)
    count = torch.full((), _COUNT, dtype=torch.float32, device=device)
    return replace(
        job,
        matrices=matrices,
        weights=[weight.copy_(point)],
        gradients=[gradient],
        masters=[point] * bool(job.masters),
        state=state,
        lr=torch.full_like(count, _LR) if isinstance(job.lr, Tensor) else _LR,
        counts=[count] if job.captured else _COUNT,
        trusts_weights=False,
        trusts_state=False,
        earlier=earlier,
        moves=moves,
        alike=job.count,
    )


def _tangent(x: Tensor, vector: Tensor) -> Tensor:
    if x.shape[0] < x.shape[1]:
        return _tangent(x.mT, vector.mT).mT
    return vector - x @ (x.mT @ vector + vector.mT @ x) / 2


def _constrain(x: Tensor, matrices: Matrices) -> None:
    if matrices.orthonormal:
        tall = x if x.shape[0] >= x.shape[1] else x.mT
        tall.copy_(orthonormalize(tall[None], Route.SAFE).point[0])
    else:
        x.div_(torch.linalg.vector_norm(x[None], dim=matrices.axes, keepdim=True)[0])
    x.mul_(matrices.size if isinstance(matrices.size, float) else 1.5)
