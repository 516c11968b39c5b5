"""Every layer works under torch's compilers and function transforms, as it does eagerly."""

import copy
import io

import pytest
import torch
from torch import func, nn
from torch.testing import assert_close

from rsto_torch.manifolds._spectral import eigh
from rsto_torch.nn import (
    BiMap,
    LipschitzConv2d,
    LogEig,
    LowRankLinear,
    OrthogonalConv2d,
    OrthogonalLinear,
    ReEig,
)
from tests.marks import needs_torchscript

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")

LAYERS = {
    "linear": lambda: OrthogonalLinear(4, 3),
    "conv": lambda: OrthogonalConv2d(2, 3, 2),
    "low rank": lambda: LowRankLinear(4, 3, 2),
    "lipschitz": lambda: LipschitzConv2d(2, 12, 3, 2, 1, padding_mode="circular"),
    "lipschitz 1 x 1": lambda: LipschitzConv2d(2, 3, 1),
    "bimap": lambda: BiMap(4, 3),
    "reeig": lambda: ReEig(0.5),
    "logeig": LogEig,
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def matrices():
    """One with repeated eigenvalues and one without."""
    noise = torch.randn(4, 4)
    return torch.stack([torch.tensor([0.2, 0.2, 3, 3]).diag(), noise @ noise.T + torch.eye(4)])


def loss(y):
    return y.sin().sum()


def results(layer, x):
    y = layer(x := x.clone().requires_grad_())
    return y, torch.autograd.grad(loss(y), [x, *(p for _, p in sorted(layer.named_parameters()))])


def scripted(layer, x):
    torch.jit.save(torch.jit.script(layer), file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))


SCRIPTED = pytest.param(scripted, marks=needs_torchscript)


def exported(layer, x):
    return torch.export.export(layer, (x,), strict=True).module()


def compiled(layer, x):
    torch.compiler.reset()
    return torch.compile(layer, fullgraph=True, backend="aot_eager")


@every_layer
@pytest.mark.parametrize("capture", [SCRIPTED, exported, compiled])
def test_a_captured_layer_has_the_same_values_and_gradients(make, capture):
    layer, x = make(), matrices()
    assert_close(results(capture(layer, x), x), results(layer, x))


@pytest.mark.parametrize("capture", [SCRIPTED, compiled])
def test_autocast_does_not_reach_into_a_captured_network(capture, device):
    network, x = nn.Sequential(BiMap(4, 3), ReEig(), LogEig()), matrices().requires_grad_()
    captured = capture(network, x)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        y = captured(x)
    gradients = torch.autograd.grad(loss(y), [x, *captured.parameters()])
    assert_close((y, gradients), results(network, x))


@pytest.mark.cpu_only  # on an accelerator, nothing runs after a failed assertion
@pytest.mark.parametrize("capture", [SCRIPTED, exported, compiled])
def test_a_captured_reeig_refuses_a_unit_below_its_floor(capture):
    captured = capture(ReEig(), x := matrices())
    with pytest.raises((RuntimeError, torch.jit.Error), match="no eigenvalue above eps"):
        captured(1e-12 * x)


@every_layer
def test_function_transforms(make):
    layer, xs = make(), torch.stack([matrices(), matrices()])
    assert_close(func.vmap(layer, in_dims=1)(xs.transpose(0, 1)), layer(xs))
    each = func.vmap(func.grad(lambda x: loss(layer(x))))(xs)
    assert_close(each, results(layer, xs)[1][0])
    jacobian = torch.autograd.functional.jacobian(layer, xs[0])
    assert_close(func.jacrev(layer)(xs[0]), jacobian)
    assert_close(func.jacfwd(layer)(xs[0]), jacobian)


@pytest.mark.parametrize("compile", [False, True])
def test_an_ensemble_has_each_members_gradient(compile):
    members = [nn.Sequential(BiMap(4, 3), ReEig(0.5), LogEig()) for _ in range(2)]
    base, x = copy.deepcopy(members[0]).to("meta"), matrices()
    gradients = func.vmap(func.grad(lambda weights: loss(func.functional_call(base, weights, x))))
    gradients = compiled(gradients, x) if compile else gradients
    expected = torch.stack([results(member, x)[1][1] for member in members])
    assert_close(gradients(func.stack_module_state(members)[0])["0.weight"], expected)


@pytest.mark.parametrize("layer", [ReEig(2.0), LogEig()], ids=str)
def test_second_derivatives_match_finite_differences(layer):
    x = matrices()[1].double().requires_grad_()
    assert torch.autograd.gradgradcheck(layer, x, check_fwd_over_rev=True)


def test_a_negative_eigenvalue_is_named_under_vmap():
    with pytest.raises(ValueError, match="eigenvalue -1"):
        func.vmap(LogEig())(-torch.eye(2).expand(3, 2, 2))


def test_eigh_leaves_mps_for_the_cpu():
    class OnMPS(torch.Tensor):
        is_mps = True

        def cpu(self):
            return self.as_subclass(torch.Tensor)

        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            assert function is not torch.linalg.eigh
            return super().__torch_function__(function, types, args, kwargs)

    x = matrices()
    assert_close(eigh(x.as_subclass(OnMPS))[0], torch.linalg.eigvalsh(x))


@pytest.mark.parametrize("capture", [SCRIPTED, exported, compiled])
def test_a_captured_forward_pass_can_detach_a_constrained_weight(capture):
    class Detaching(OrthogonalLinear):
        def forward(self, x):
            return x @ self.weight.T @ self.weight.detach() + self.bias.sum()

    layer, x = Detaching(4, 3), matrices()
    assert_close(results(capture(layer, x), x), results(layer, x))
