"""The precision guard under each of torch's switches, and devices that lack some operations."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch._precision import full_precision
from tests.manifolds.cases import GRASSMANN, ROTATION, SPD, STIEFEL, Case, close, label
from tests.marks import since

CUDA, CPU = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
new_switches = since("2.9", "a precision switch for each backend")
SWITCHES = {
    "nothing": lambda: None,
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow": lambda: setattr(CUDA, "allow_tf32", True),
    "forbid": lambda: setattr(CUDA, "allow_tf32", False),
    "cuda": lambda: setattr(CUDA, "fp32_precision", "tf32"),
    "cpu": lambda: setattr(CPU, "fp32_precision", "bf16"),
    "all": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


def reset():
    torch.set_float32_matmul_precision("highest")
    torch.backends.fp32_precision = CUDA.fp32_precision = CPU.fp32_precision = "none"


def readings():
    found = {"cuda": CUDA.fp32_precision, "cpu": CPU.fp32_precision}
    getters = {"old": torch.get_float32_matmul_precision, "allow": lambda: CUDA.allow_tf32}
    for name, getter in getters.items():
        try:
            found[name] = getter()
        except RuntimeError:
            continue
    return found


@new_switches
@pytest.mark.parametrize("kinds", [["cpu"], ["cuda"], ["cpu", "cuda"], ["cuda", "cpu"]])
@pytest.mark.parametrize("first", SWITCHES)
def test_the_guard_keeps_every_getter_working_and_restores_all(first, kinds, request):
    request.addfinalizer(reset)
    for second in SWITCHES.values():
        reset()
        SWITCHES[first](), second()
        before = readings()
        with pytest.raises(KeyError), full_precision(kinds):
            inside = readings()
            raise KeyError
        assert inside.keys() >= before.keys()
        assert all(inside[kind] in ("none", "ieee") for kind in kinds)
        assert readings() == before


@new_switches
def test_an_inherited_setting_stays_inherited(request):
    request.addfinalizer(reset)
    reset()
    SWITCHES["all"]()
    with full_precision(["cpu", "cuda"]):
        pass
    torch.backends.fp32_precision = "ieee"
    assert CUDA.fp32_precision == CPU.fp32_precision == "ieee"


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_a_torch_with_only_the_old_switch_is_guarded_by_it(setting, monkeypatch, request):
    monkeypatch.setattr("rsto_torch._precision._read", None)
    request.addfinalizer(reset if CPU else lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision(setting)
    with full_precision(["cpu", "cuda"]):
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == setting


class Limited(TorchDispatchMode):
    """Acts as a device that lacks what MPS lacks. Only what ``.cpu()`` returned is off it."""

    def __init__(self):
        super().__init__()
        self.host = []

    def holds(self, tensor):
        return not any(tensor is other for other in self.host)

    def cpu(self, tensor):
        self.host.append(tensor.clone())
        return self.host[-1]

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        first = args[0] if args else None
        if isinstance(first, torch.Tensor) and first.dtype == torch.float32 and self.holds(first):
            assert not any(name in str(function) for name in ("eig", "svd", "matrix_exp", "_qr"))
            assert getattr(result, "dtype", None) != torch.float64
        return result


@pytest.mark.parametrize("m", [*STIEFEL, *GRASSMANN, *SPD, *ROTATION, rsto.Sphere()], ids=label)
def test_what_mps_lacks_runs_on_the_cpu(m, monkeypatch):
    case = Case(m, (3, 3) if m.name in ("SPD", "Rotation") else (5, 2), torch.float32)
    x, y = case.point(), case.point()
    u = case.vector(x)

    def results():
        found = [m.projx(x), m.retr(x, u), m.expmap(x, u), m.transp(x, y, u)]
        if m.name != "Stiefel":
            found += [m.logmap(x, y), m.dist(x, y), m.mean(torch.stack([x, y]))]
        return found

    expected, device = results(), Limited()
    monkeypatch.setattr(torch.Tensor, "is_mps", property(lambda t: t.dtype == torch.float32))
    monkeypatch.setattr(torch.Tensor, "cpu", lambda t: device.cpu(t))
    with device:
        close(results(), expected, 1e-6)
