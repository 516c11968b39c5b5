"""Test and time the library on a GPU, and write one Markdown report that can be sent to us."""

import argparse
import contextlib
import copy
import io
import subprocess
import sys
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
#: Those that have a case for each device.
TESTS = (
    *(f"tests/optim/step/test_{name}.py" for name in ("accelerator", "mixed", "capturable")),
    "tests/prox/test_contract.py",
)
_WARM_UP, _COMPARED = 3, 5  # steps


def run_tests(options: argparse.Namespace) -> None:
    """The tests on this device"""
    chosen = options.device.type + " and stable" * options.quick
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-k", chosen]
    files = TESTS[1:2] if options.quick else TESTS
    done = subprocess.run([*command, *files], cwd=ROOT, capture_output=True, text=True)
    print(f"```\n{(done.stdout + done.stderr)[-20_000:].strip()}\n```")
    if done.returncode:
        raise RuntimeError(f"pytest ended with the status {done.returncode}.")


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
    manifolds = {"spheres": rsto.Sphere(dim=None, radius=None), "Stiefel": rsto.Stiefel()}
    for name, manifold in list(manifolds.items())[options.quick :]:
        torch.manual_seed(0)
        blocks = transformers.gpt2(8 if options.quick else 512, 2, 1)
        start = blocks[2 : 3 if options.quick else None].to(options.device)
        transformers.constrain(start, manifold)
        first, second = models = copy.deepcopy(start), copy.deepcopy(start)
        for p, twin in zip(first.parameters(), second.parameters(), strict=True):
            p.grad = twin.grad = torch.randn_like(p)
        eager, capturable = (
            rsto.RSRM.for_model(model, one_pass=True, capturable=True, on_nonfinite="skip")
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
        yield [name, *(f"{time:,.0f}" for time in times.values()), f"{share:.0e}"]
        if not share < 0.02:
            raise RuntimeError("The captured step does not move as the eager one does.")


def compare_captured(options: argparse.Namespace) -> None:
    """A captured step of one-pass for_model against an eager one"""
    show(_comparisons(options))


def time_steps(options: argparse.Namespace) -> None:
    """The step benchmark"""
    tables = ["wide", "--quick"] if options.quick else ["wide", "peers", "methods", "spheres"]
    step_time.main(["--device", str(options.device), "--tables", *tables])


def main(argv: Sequence[str] | None = None) -> int:
    """Run every part, also after one has failed. Returns how many have."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu.md"))
    parser.add_argument("--quick", action="store_true", help="tiny shapes, to see that it runs")
    options = parser.parse_args(argv)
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
    for part in (run_tests, compare_captured, time_steps):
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
    print(f"{failures} parts failed. The report is {options.out}.")
    return failures


if __name__ == "__main__":
    sys.exit(main())
