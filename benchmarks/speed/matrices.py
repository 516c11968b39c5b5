"""Tables for orthonormal and positive-definite matrices."""

import argparse
from collections.abc import Iterator
from typing import Any

import rsto_torch as rsto
from benchmarks.speed import steppers
from benchmarks.speed.racing import Row, peak_bytes, race
from benchmarks.speed.steppers import Shape

SHAPES = [
    *(Shape(1, *size) for size in ((100, 10), (784, 10), (1024, 64), (4096, 64), (512, 512))),
    *(Shape(64, 256, 16), Shape(48, 768, 8), Shape(500, 32, 8), Shape(2000, 3, 3)),
    *(Shape(count, size, size, spd=True) for count, size in ((1, 256), (64, 32), (500, 5))),
]
QUICK = [Shape(3, 12, 4), Shape(2, 3, 3, spd=True)]


def _manifold(shape: Shape) -> Any:
    return rsto.SPD() if shape.spd else rsto.Stiefel()


def peers(arguments: argparse.Namespace) -> Iterator[Row]:
    """RSGD with momentum: microseconds, and in brackets |XᵀX - I| after the timed steps."""
    names = ["rsto", "geoopt", "geoopt's default", "POGO", "parametrization"]
    yield ["parameters", *names, "floor", "speed-up", "all packed", "peers packed"]
    for shape in arguments.shapes:
        given = steppers.problem(shape, arguments.device)
        rivals = steppers.peers(shape, *given)
        packed = steppers.packed_peers(shape, *given) if shape.count > 1 else {}
        methods = {"rsto": steppers.ours(*given, _manifold(shape)), **rivals, **packed}
        if packed:
            methods["packed"] = steppers.ours(*(part[None] for part in given), _manifold(shape))
        times = race({**methods, "floor": steppers.floor(*given)}, arguments)
        cells = [
            f"{times[name]:,.0f}" + ("" if shape.spd else f" ({methods[name].violation():.0e})")
            if name in times
            else ""
            for name in names
        ]
        gain = min(times[name] for name in rivals) / times["rsto"]
        best = min((times[name] for name in packed), default=0)
        against = [f"{best / times[name]:.1f}×" if packed else "" for name in ("packed", "rsto")]
        yield [shape, *cells, f"{times['floor']:,.0f}", f"**{gain:.2f}×**", *against]


def _relative(
    arguments: argparse.Namespace, variants: dict[str, dict[str, Any]], spd: bool = True
) -> Iterator[Row]:
    yield ["parameters", *variants]
    for shape in arguments.shapes:
        if spd or not shape.spd:
            given = steppers.problem(shape, arguments.device)
            methods = {
                name: steppers.ours(*given, **{"manifold": _manifold(shape), **options})
                for name, options in {"": {}, **variants}.items()
            }
            times = race(methods, arguments)
            yield [shape, *(f"{times[name] / times['']:.2f}" for name in variants)]


def methods(arguments: argparse.Namespace) -> Iterator[Row]:
    """Other optimizers, without their closures, as multiples of our RSGD step."""
    names = ("RSRM", "RSVRG", "RSPIDER", "RiemannianAdam", "RiemannianMuon")
    return _relative(arguments, {name: {"method": name} for name in names})


def options(arguments: argparse.Namespace) -> Iterator[Row]:
    """Other settings on the Stiefel manifold, as multiples of our default RSGD step."""
    variants: dict[str, dict[str, Any]] = {
        name: {"manifold": rsto.Stiefel(name)} for name in ("polar", "cayley", "exp")
    }
    variants['on_nonfinite="ignore"'] = {"on_nonfinite": "ignore"}
    variants["fused=False"] = {"fused": False}
    variants['RSVRG, lr="auto"'] = {"method": "RSVRG", "lr": "auto"}
    return _relative(arguments, variants, spd=False)


def compiled(arguments: argparse.Namespace) -> Iterator[Row]:
    """The bare stacked Stiefel step under torch.compile, as a multiple of the eager one."""
    yield ["parameters", "compiled"]
    for shape in [shape for shape in arguments.shapes if not shape.spd][::2]:
        given = steppers.problem(shape, arguments.device)
        times = race({str(on): steppers.kernel(*given, on) for on in (False, True)}, arguments)
        yield [shape, f"{times['True'] / times['False']:.2f}"]


def scaling(arguments: argparse.Namespace) -> Iterator[Row]:
    """RSGD at ten times the rows and ten times the count, as multiples of the first row."""
    yield ["parameters", "time", "peak memory", "peak memory / parameters' size"]
    count, rows, columns = (2, 12, 4) if arguments.quick else (16, 512, 16)
    shapes = [Shape(count * a, rows * b, columns) for a, b in ((1, 1), (1, 10), (10, 1))]
    runs = {
        str(shape): steppers.ours(*steppers.problem(shape, arguments.device), rsto.Stiefel())
        for shape in shapes
    }
    times = list(race(runs, arguments).values())
    peaks = [peak_bytes(stepper) for stepper in runs.values()]
    for shape, time, peak in zip(shapes, times, peaks, strict=True):
        size = 4 * shape.count * shape.rows * shape.columns
        yield [shape, f"{time / times[0]:.1f}", f"{peak / peaks[0]:.1f}", f"{peak / size:.1f}"]


def defaults(arguments: argparse.Namespace) -> Iterator[Row]:
    """Default optimizers on PCA of 784×10, without their closures, beside geoopt's SGD."""
    names = ("geoopt", "RSRM", "RSVRG", "RSPIDER", "RProxSPB")
    size = 20 if arguments.quick else 784
    times = race({name: steppers.on_pca(name, size, arguments.device) for name in names}, arguments)
    yield ["", *names]
    yield ["µs", *(f"{times[name]:,.0f}" for name in names)]
    yield ["over geoopt's", *(f"{times[name] / times['geoopt']:.2f}" for name in names)]
