import pytest
import torch

from rsto_torch.nn import BiMap, LogEig, ReEig

SPECTRA = {
    "distinct": [0.1, 0.3, 1.0, 4.0],
    "identity": [1.0, 1.0, 1.0, 1.0],
    "pairs": [0.2, 0.2, 3.0, 3.0],
    "all below the floor": [0.2, 0.2, 0.2, 0.2],
    "nearly equal": [0.2, 0.2 + 1e-13, 3.0, 3.0 + 1e-9],
}
every_spectrum = pytest.mark.parametrize("values", SPECTRA.values(), ids=SPECTRA)


def with_spectrum(values, seed=0):
    noise = torch.randn(2, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    vectors = torch.linalg.qr(noise).Q
    return vectors * torch.tensor(values, dtype=torch.float64) @ vectors.mT


def test_bimap_is_a_congruence():
    layer, x = BiMap(4, 3, dtype=torch.float64), with_spectrum(SPECTRA["distinct"])
    expected = torch.einsum("ai,nij,bj->nab", layer.weight, x, layer.weight)
    torch.testing.assert_close(layer(x), expected)


def test_reeig_raises_only_the_small_eigenvalues():
    result = ReEig(0.5)(with_spectrum([-1.0, 0.1, 1.0, 4.0]))
    torch.testing.assert_close(result, with_spectrum([0.5, 0.5, 1.0, 4.0]))


@every_spectrum
def test_logeig_inverts_the_matrix_exponential(values):
    x = with_spectrum(values)
    torch.testing.assert_close(torch.linalg.matrix_exp(LogEig()(x)), x)


@every_spectrum
@pytest.mark.parametrize("layer", [ReEig(0.5), LogEig()], ids=str)
def test_gradients_match_finite_differences(layer, values):
    assert torch.autograd.gradcheck(layer, with_spectrum(values).requires_grad_())


@every_spectrum
@pytest.mark.parametrize("layer", [ReEig(0.5), LogEig()], ids=str)
def test_float32_gradients_match_float64(layer, values):
    x, cotangent = with_spectrum(values), torch.randn(2, 4, 4)
    single, double = (
        torch.autograd.grad(layer(point), point, cotangent.to(point))[0].float()
        for point in (x.float().requires_grad_(), x.requires_grad_())
    )
    torch.testing.assert_close(single, double, atol=1e-4, rtol=1e-4)


@every_spectrum
def test_a_networks_weight_gradient_matches_finite_differences(values):
    network, x = torch.nn.Sequential(BiMap(4, 3), ReEig(0.5), LogEig()), with_spectrum(values)
    weight = network[0].weight.detach().double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda w: torch.func.functional_call(network, {"0.weight": w}, x), weight
    )


def test_autocast_changes_neither_values_nor_gradients(device):
    network = torch.nn.Sequential(BiMap(4, 3), ReEig(), LogEig())
    x = with_spectrum([1e-3, 1e-2, 1.0, 40.0]).float()
    plain = network(x)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        cast = network(x)
    assert torch.equal(cast, plain)
    gradients = [torch.autograd.grad(y.square().sum(), network[0].weight)[0] for y in (plain, cast)]
    assert torch.equal(*gradients)


@pytest.mark.parametrize("layer", [BiMap(4, 3, dtype=torch.bfloat16), ReEig(), LogEig()], ids=str)
def test_half_precision_input_is_computed_in_float32(layer):
    x = with_spectrum(SPECTRA["distinct"]).bfloat16()
    assert layer(x).dtype == torch.float32
    assert torch.equal(layer(x), layer(x.float()))


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
@pytest.mark.parametrize("place", [None, "meta"])
def test_any_leading_dimensions(batch, place):
    network = torch.nn.Sequential(BiMap(4, 3, device=place), ReEig(), LogEig())
    assert network(torch.eye(4, device=place).expand(*batch, 4, 4)).shape == (*batch, 3, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: BiMap(3, 4), ValueError, r"BiMap\(3, 4\)"),
        (lambda: BiMap(3, 0), ValueError, r"BiMap\(3, 0\)"),
        (lambda: BiMap(4, 3)(torch.eye(5)), ValueError, r"\(5, 5\).*4, 4"),
        (lambda: ReEig(0), ValueError, "eps=0"),
        (lambda: ReEig(float("nan")), ValueError, "eps=nan"),
        (lambda: ReEig()(torch.ones(2, 3)), ValueError, r"\(2, 3\)"),
        (lambda: LogEig()(torch.ones(3)), ValueError, r"\(3,\)"),
        (lambda: LogEig()(torch.eye(2, dtype=torch.complex64)), TypeError, "complex64"),
        (lambda: LogEig()(-2 * torch.eye(2)), ValueError, "eigenvalue -2.*ReEig"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_covariances_in_a_unit_below_the_floor_are_refused():
    x = with_spectrum(SPECTRA["distinct"])
    with pytest.raises(ValueError, match="eps=0.0001.*Scale"):
        ReEig()(1e-12 * x)
    torch.testing.assert_close(1e12 * ReEig(1e-16)(1e-12 * x), x)
    ReEig()(torch.cat([x, 1e-12 * x])), ReEig()(0 * x)
