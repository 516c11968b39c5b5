"""`LipschitzConv2d` against the SVD of its whole matrix."""

import itertools

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch.nn import LipschitzConv2d


def singular_values(layer, height=6, width=6):
    images = torch.eye(layer.in_channels * height * width, dtype=layer.weight.dtype)
    with torch.no_grad():
        outputs = layer(images.view(len(images), -1, height, width)) - layer.bias[:, None, None]
    return torch.linalg.svdvals(outputs.flatten(1).double())


CHANNELS = [(1, 1), (1, 4), (3, 3), (2, 5), (5, 2), (2, 9), (3, 27)]


@pytest.mark.parametrize("channels", CHANNELS, ids=str)
def test_its_norm_is_at_most_one_and_its_shapes_are_torchs(channels):
    kernels, strides = [1, 2, 3, (4, 1), (3, 5)], [1, 2, (3, 2)]
    for kernel, stride, padding, dilation in itertools.product(
        kernels, strides, [0, (1, 3)], [1, 2]
    ):
        given = *channels, kernel, stride, padding, dilation
        layer, usual = LipschitzConv2d(*given, dtype=torch.float64), nn.Conv2d(*given)
        x = torch.zeros(channels[0], 7, 9)
        assert (
            layer.weight.shape == usual.weight.shape and layer(x.double()).shape == usual(x).shape
        )
        assert singular_values(layer, 7, 9)[0] < 1 + 1e-12, given


@pytest.mark.parametrize("channels", CHANNELS[2:], ids=str)
@pytest.mark.parametrize(
    ("kernel", "stride", "padding"), [(3, 1, 1), (4, 1, "same"), (4, 2, 1), (3, 3, 0)]
)
@pytest.mark.parametrize("groups", [1, 2])
def test_with_circular_padding_it_is_orthogonal(channels, kernel, stride, padding, groups):
    sizes = (groups * count for count in channels)
    layer = LipschitzConv2d(*sizes, kernel, stride, padding, groups=groups, padding_mode="circular")
    assert (singular_values(layer) - 1).abs().max() < 1e-5


def test_it_learns_a_shift_and_stays_bounded():
    """No 1 × 1 filter can do this, and no filter whose norm cannot reach 1."""
    layer, x = LipschitzConv2d(2, 2, 3, padding=1, padding_mode="circular"), torch.randn(8, 2, 6, 6)
    target = torch.stack([x[:, 0].roll(1, 1), x[:, 1].roll(-1, 1)], 1)
    losses = []
    for _ in range(4):  # the orthogonal filters form several components
        layer.reset_parameters()
        optimizer = rsto.RiemannianMuon(layer, total_steps=150)
        for _ in range(150):
            optimizer.zero_grad()
            (loss := (layer(x) - target).square().mean()).backward()
            optimizer.step()
        losses.append(loss.item())
        assert singular_values(layer)[0] < 1 + 1e-5
    assert min(losses) < 1e-3


def test_autocast_leaves_the_filter_exact(device):
    layer = LipschitzConv2d(4, 8, 3, 2)
    expected = layer.weight
    with torch.autocast(device.type, torch.bfloat16):
        torch.testing.assert_close(layer.weight, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(padding=1, padding_mode="reflect"), "cannot keep the norm"),
        (dict(padding=2, padding_mode="circular"), "cannot keep the norm"),
        (dict(groups=3), "divisible by groups"),
        (dict(stride=0), "1 or more"),
        (dict(stride=2, padding=1, padding_mode="circular"), "multiples of the stride"),
    ],
)
def test_what_would_break_the_bound_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        LipschitzConv2d(2, 2, 3, **options)(torch.zeros(1, 2, 5, 5))
