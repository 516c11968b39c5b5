"""Test and time the library on a GPU, and write one Markdown report that can be sent to us."""

import argparse
import contextlib
import copy
import io
import os
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import nn

import rsto_torch as rsto
from benchmarks import step_time
from benchmarks.harness.machine import describe
from benchmarks.harness.tables import show
from benchmarks.speed import transformers
from benchmarks.speed.racing import Row, race
from benchmarks.speed.steppers import Stepper

ROOT = Path(__file__).parents[1]
#: The tests whose tensors ``--device`` places.
TESTS = (
    "kernels",
    "optim",
    "manifolds",
    "prox",
    "solving",
    "problems",
    "nn",
    "test_sparsity.py",
    "test_waits.py",
)
_WARM_UP, _COMPARED = 3, 5  # steps
_SECONDS = 580  # for all parts together. The tests come last, and get what is left.
_MOST_WORKERS = 8  # each holds a context on the device


def run_tests(options: argparse.Namespace) -> None:
    """The tests on this device"""
    workers = 0 if options.quick else min(os.cpu_count() or 1, _MOST_WORKERS)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--disable-warnings"]
    command += [f"--device={options.device}", f"-n={workers}", "--dist=worksteal"]
    command += ["-m=not slow and not cpu_only"]
    command += (
        ["tests/kernels/test_products.py"] if options.quick else [f"tests/{t}" for t in TESTS]
    )
    output = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    with subprocess.Popen(command, cwd=ROOT, **output) as tests:
        try:
            text = tests.communicate(timeout=max(30, options.deadline - time.monotonic()))[0]
        except subprocess.TimeoutExpired:
            tests.send_signal(signal.SIGINT)  # pytest then reports what it has run
            text = tests.communicate()[0] + "\nThe time ran out. Give more with --seconds."
    print(f"```\n{text[-20_000:].strip()}\n```")
    if tests.returncode:
        raise RuntimeError(f"pytest ended with the status {tests.returncode}.")


def _captured(optimizer: torch.optim.Optimizer, device: torch.device) -> Callable[[], object]:
    """Take the first steps, and return what takes the others: a CUDA graph, or a traced one."""
    if device.type != "cuda":
        step = torch.compile(optimizer.step, backend="aot_eager")
        for _ in range(_WARM_UP):
            step()
        return step
    with torch.cuda.device(device):
        (stream := torch.cuda.Stream()).wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            for _ in range(_WARM_UP):
                optimizer.step()
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            optimizer.step()
    return graph.replay


def _comparisons(options: argparse.Namespace) -> Iterator[Row]:
    yield ["weights", "eager, µs", "captured, µs", "difference, as a share of the move"]
    manifolds = {"spheres": rsto.Sphere(dim=None, radius="learn"), "Stiefel": rsto.Stiefel()}
    for name, manifold in list(manifolds.items())[options.quick :]:
        torch.manual_seed(0)
        blocks = transformers.gpt2(8 if options.quick else 512, 2, 1)
        start = blocks[2 : 3 if options.quick else None].to(options.device)
        transformers.constrain(start, manifold)
        first, second = models = copy.deepcopy(start), copy.deepcopy(start)
        for p, twin in zip(first.parameters(), second.parameters(), strict=True):
            p.grad = twin.grad = torch.randn_like(p)
        eager, capturable = (
            rsto.RiemannianMuon.for_model(model, capturable=True, on_nonfinite="skip")
            for model in models
        )
        replay = _captured(capturable, options.device)
        for number in range(_WARM_UP + _COMPARED):
            eager.step()
            if number >= _WARM_UP:
                replay()
        begun, *ends = (nn.utils.parameters_to_vector(m.parameters()) for m in (start, *models))
        share = ((ends[0] - ends[1]).norm() / (ends[0] - begun).norm()).item()
        times = race({"eager": Stepper(eager.step, list), "graph": Stepper(replay, list)}, options)
        yield [name, *(f"{each:,.0f}" for each in times.values()), f"{share:.0e}"]
        if not share < 0.02:
            raise RuntimeError("The captured step does not move as the eager one does.")


def compare_captured(options: argparse.Namespace) -> None:
    """A captured step of RiemannianMuon against an eager one"""
    show(_comparisons(options))


def _time(table: str, options: argparse.Namespace) -> None:
    step_time.main(
        ["--device", str(options.device), "--tables", table, *["--quick"] * options.quick]
    )


def time_transformers(options: argparse.Namespace) -> None:
    """A transformer's step beside its rivals"""
    _time("rivals", options)


def time_dictionaries(options: argparse.Namespace) -> None:
    """Adam on unit rows and columns"""
    _time("spheres", options)


def time_narrow(options: argparse.Namespace) -> None:
    """Narrow and square matrices beside their peers, and the proximal subproblem"""
    _time("narrow", options)
    _time("subproblem", options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run every part, also after one has failed. Returns how many have."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu.md"))
    parser.add_argument("--quick", action="store_true", help="tiny shapes, to see that it runs")
    parser.add_argument(
        "--seconds", type=float, default=_SECONDS, help="then the tests are stopped"
    )
    options = parser.parse_args(argv)
    options.deadline = time.monotonic() + options.seconds
    try:
        options.device = torch.zeros(1, device=options.device).device
        options.out.parent.mkdir(parents=True, exist_ok=True)
        options.out.write_text("", "utf-8")
    except (RuntimeError, AssertionError) as error:
        cause = str(error).splitlines()[0]
        parser.error(f"{options.device} cannot be used: {cause}. Without a GPU, use DEVICE=cpu.")
    except OSError as error:
        parser.error(f"--out {options.out} cannot be written: {error.strerror}.")
    options.rounds, options.turn = 1 if options.quick else 11, 0.03
    report, failures = f"# rsto_torch on {options.device}\n\n{describe(options.device)}\n", 0
    for part in (time_transformers, time_dictionaries, time_narrow, compare_captured, run_tests):
        print(f"{part.__doc__} ...", flush=True)
        verdict = "passed"
        with contextlib.redirect_stdout(text := io.StringIO()):
            try:
                part(options)
            except Exception:
                verdict, failures = "FAILED", failures + 1
                print(f"\n```\n{traceback.format_exc()}```")
        report += f"\n## {part.__doc__}: {verdict}\n\n{text.getvalue()}"
        options.out.write_text(report, "utf-8")
        print(verdict, flush=True)
    print(f"{failures} parts failed. The report is {options.out}.")
    return failures


if __name__ == "__main__":
    sys.exit(main())
