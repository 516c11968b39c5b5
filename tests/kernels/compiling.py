"""Compile the Triton kernels for a GPU that is not there: python -m tests.kernels.compiling 90

Optimizers step meta tensors, and each launch goes through Triton's own binding of arguments. It
prints a line of JSON for each kernel that results. With "all", it takes many more cases.
"""

import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch
import triton
from torch import nn
from triton.backends.compiler import GPUTarget

import rsto_torch as rsto
from benchmarks.sharding.meter import Meter
from benchmarks.speed.launches import noting

CAPTURED = dict(capturable=True, on_nonfinite="skip", max_grad_norm=1.0)
LEARNT = rsto.Sphere(None, "learn")
#: The optimizer, the manifold, the shape, the dtype and the options. Each kernel is in one.
CASES = [
    (rsto.RiemannianMuon, LEARNT, (3072, 768), torch.float32, {}),
    (rsto.RiemannianMuon, rsto.Sphere(0, None), (75, 201), torch.bfloat16, CAPTURED),
    (rsto.RiemannianMuon, rsto.Stiefel(), (3072, 768), torch.float32, {}),
    (rsto.RiemannianAdam, rsto.Sphere(), (4096, 768), torch.float32, {}),
    (rsto.RiemannianAdam, None, (4096, 768), torch.bfloat16, dict(CAPTURED, amsgrad=True)),
    (rsto.RiemannianMuon, rsto.Stiefel(), (16, 4096), torch.bfloat16, CAPTURED),
    (rsto.RProxSPB, rsto.Stiefel(), (784, 10), torch.float32, dict(CAPTURED, prox=rsto.L1(0.1))),
    (rsto.RSGD, rsto.Stiefel(), (4200, 1100), torch.float32, {}),
]
NARROW = [
    *((kind, {}) for kind in (rsto.RSGD, rsto.RSRM, rsto.RSVRG)),
    (rsto.RiemannianAdam, dict(amsgrad=True)),
    (rsto.RiemannianMuon, dict(precision="full")),
    (rsto.RProxSGD, dict(CAPTURED, prox=rsto.L1(0.1))),
]
METHODS = [
    *((rsto.RiemannianMuon, m, {}) for m in (LEARNT, rsto.Sphere(None, 2.0), rsto.Grassmann())),
    *((rsto.RiemannianMuon, m, {}) for m in (rsto.Sphere(1, "learn"), rsto.Stiefel(scale="learn"))),
    *((rsto.RiemannianMuon, rsto.Sphere(d), dict(orthogonalize=False)) for d in (0, 1)),
    *((rsto.RiemannianAdam, m, dict(amsgrad=True)) for m in (None, rsto.Sphere(0), rsto.Sphere(1))),
]
MORE = [
    (kind, manifold, shape, dtype, options | more)
    for kind, manifold, options in METHODS
    for shape, dtype, more in (
        ((768, 3072), torch.bfloat16, CAPTURED),
        ((1001, 333), torch.float32, {}),
        ((48, 33), torch.float16, {}),
    )
]
MORE += [
    (kind, manifold, shape, torch.float32, options)
    for kind, options in NARROW
    for manifold, shape in (
        (rsto.Stiefel(), (3, 3)),
        (rsto.Stiefel(), (512, 16)),
        (rsto.Stiefel(), (32, 512)),
        (rsto.Stiefel(), (31, 31)),
    )
]
MORE += [
    (rsto.RProxSGD, rsto.Stiefel(), (500, 32), torch.float32, dict(CAPTURED, prox=rsto.L21(0.1))),
    (rsto.RProxSGD, rsto.Sphere(), (64, 500), torch.float32, dict(CAPTURED, prox=rsto.L1(0.1))),
    (rsto.RSRM, rsto.Grassmann(), (9000, 20), torch.float16, {}),
]


def launches(cases):
    found = []
    for kind, manifold, shape, dtype, options in cases:
        holder = nn.ParameterDict({"w": torch.empty(shape, dtype=dtype, device="meta")})
        weight = (rsto.constrain(holder, "w", manifold) if manifold else holder).w

        def closure(weight=weight):
            weight.grad = torch.empty_like(weight)

        refreshes = kind in (rsto.RSVRG, rsto.RProxSPB)
        more = dict(period=9, full_closure=closure) if refreshes else {}
        more |= dict(lr=0.1) if kind in (rsto.RSGD, rsto.RProxSGD) else {}
        with noting(found.append), Meter():
            optimizer = kind([weight], **options, **more)
            optimizer.step(closure), optimizer.step(closure)
    return found


def usage(compiled):
    with tempfile.NamedTemporaryFile() as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {key.lower(): int(re.search(f"{key}:(\\d+)", report)[1]) for key in ("REG", "STACK")}
    ptx = compiled.asm["ptx"]
    wide = bool(re.search(r"ld\.global[.\w:]*\.v4|cp\.async\.cg", ptx))
    return found | dict(shared=compiled.metadata.shared, wide=wide, tensor_cores="mma" in ptx)


def main(capability, which=None):
    target = GPUTarget("cuda", int(capability), 32)
    driver = SimpleNamespace(get_current_target=lambda: target)
    driver.get_current_device, driver.get_current_stream = lambda: 0, lambda device: 0
    triton.runtime.driver.set_active(driver)
    seen = set()
    for launch in launches(CASES + MORE if which == "all" else CASES):
        compiled = launch.kernel.warmup(*launch.positional, grid=(1,), **launch.named)
        if compiled.hash not in seen:
            seen.add(compiled.hash)
            given = {key: launch.arguments.get(key) for key in ("ALIGNED", "length", "TILE", "n")}
            given = {key: value if isinstance(value, int) else None for key, value in given.items()}
            print(json.dumps(dict(name=launch.kernel.__name__, **given, **usage(compiled))))


if __name__ == "__main__":
    main(*sys.argv[1:])
