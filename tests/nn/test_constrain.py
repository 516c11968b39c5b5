"""constrain, constraints and reproject, on whole models."""

import copy
import json

import pytest
import scipy.linalg
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.devices import placed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def network():
    return nn.Sequential(nn.Linear(4, 4), nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 3)))


def holding(**weights):
    return nn.ParameterDict({name: nn.Parameter(w.detach().clone()) for name, w in weights.items()})


def through_json(model):
    return json.loads(json.dumps(rsto.constraints(model), allow_nan=False))


def assert_equal(first, second):
    assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("1.*.weight", ["1.0.weight", "1.1.weight"]),
        (["0.weight", "*.1.weight", "0.w*"], ["0.weight", "1.1.weight"]),
    ],
)
def test_globs_and_lists(name, expected):
    assert list(rsto.constraints(rsto.constrain(network(), name, rsto.Stiefel()))) == expected


STIEFEL = {"manifold": "Stiefel"}
BALL = {"manifold": "geoopt.PoincareBall"}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((["0.weight", "*.query"], rsto.Stiefel()), ValueError, r"matches '\*.query'"),
        (([], rsto.Stiefel()), ValueError, "empty"),
        (("*", rsto.Stiefel()), ValueError, "(?s)'0.bias'.*shape"),
        (("*.weight", rsto.Rotation()), ValueError, "(?s)'1.1.weight'.*square"),
        ((["0.weight", 3], rsto.Stiefel()), TypeError, "string"),
        (("0.weight",), TypeError, "instance"),
        (({"0.weight": STIEFEL}, rsto.Stiefel()), TypeError, "leave manifold out"),
        (({"0.weight": STIEFEL, "0.w*": rsto.Sphere()},), ValueError, "both"),
        *[
            (({"0.weight": STIEFEL, "1.0.weight": bad},), ValueError, "'1.0.weight'.*describe")
            for bad in [
                *("Stiefel", None, {}, {"manifold": "collections.OrderedDict"}, {"manifold": []}),
                *({**STIEFEL, "retraction": "x"}, {**STIEFEL, "x": 1}, {**STIEFEL, "ndim": "4"}),
                *({"manifold": "geoopt.Scaled"}, {**BALL, "state": 1}),
                {**BALL, "state": {"x": {"value": 1, "dtype": "torch.float32", "learnable": True}}},
            ]
        ],
    ],
)
def test_a_refusal_changes_nothing(arguments, error, message):
    model = network()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(error, match=message):
        rsto.constrain(model, *arguments)
    assert_equal(model.state_dict(), before)
    assert all(type(p) is nn.Parameter for p in model.parameters())


def test_tied_weights_stay_tied_and_every_holder_keeps_the_geometry():
    model = network()
    model[1][0].weight = model[0].weight
    rsto.constrain(model, "0.weight", rsto.Stiefel())
    assert model[1][0].weight is model[0].weight
    assert list(rsto.constraints(model.to("meta"))) == ["0.weight", "1.0.weight"]


@pytest.mark.parametrize("dim", [(1, 2, 3), None, 0])
def test_a_sphere_takes_dim_literally_on_a_convolution(dim):
    layer = nn.Conv2d(2, 3, 3)
    expected = layer.weight / torch.linalg.vector_norm(layer.weight, dim=dim, keepdim=True)
    assert_close(rsto.constrain(layer, "weight", rsto.Sphere(dim)).weight, expected)
    assert type(layer.weight) is rsto.SphereParameter


@pytest.mark.parametrize(
    ("make", "manifold", "message"),
    [
        (lambda: nn.Conv2d(2, 3, 1), rsto.Sphere(), r"single entry.*dim=\(1, 2, 3\)"),
        (lambda: nn.Conv2d(2, 3, 1), rsto.Sphere((2, 3), None), "single entry"),
        (lambda: nn.Conv1d(2, 4, 1), rsto.Blocks(rsto.Sphere(), 2), "single entry"),
        (lambda: nn.Linear(1, 3), rsto.Sphere(), "single entry.*Use dim=None"),
        (lambda: nn.Conv2d(2, 3, 3), rsto.Sphere(), r"spatial.*dim=\(1, 2, 3\).*dim=3"),
    ],
)
def test_a_sphere_of_single_entries_or_of_a_kernels_rows_is_refused(make, manifold, message):
    layer = make()
    with pytest.raises(ValueError, match=message):
        rsto.constrain(layer, "weight", manifold)
    assert type(layer.weight) is nn.Parameter


def test_spatial_dimensions_can_be_named_and_a_saved_sphere_is_put_back():
    for dim in (3, (2, 3)):
        rsto.constrain(nn.Conv2d(2, 3, 3), "weight", rsto.Sphere(dim))
    rsto.constrain(nn.Conv1d(2, 2, 3, groups=2), "weight", rsto.Sphere())
    layer = nn.Conv2d(2, 3, 1)
    nn.init.ones_(layer.weight)
    rsto.constrain(layer, {"weight": {"manifold": "Sphere", "dim": -1, "radius": 1.0}})


BALLS = {
    "ball": lambda: geoopt.PoincareBall(),
    "scaled": lambda: geoopt.Scaled(geoopt.PoincareBall(4.0), 2.0),
    "product": lambda: geoopt.ProductManifold((geoopt.PoincareBall(), 3), (geoopt.Sphere(), 2)),
}


@pytest.mark.parametrize("make", BALLS.values(), ids=BALLS)
def test_a_fresh_embedding_starts_near_the_centre_of_a_ball(make):
    weight = rsto.constrain(nn.Embedding(63, 5), "weight", placed(make())).weight
    assert weight[:, :3].norm(dim=1).min() > 0 and weight[:, :3].norm(dim=1).max() < 0.011


def test_trained_points_far_outside_a_ball_are_refused():
    points, ball = torch.randn(63, 1) * torch.randn(8), placed(geoopt.PoincareBall())
    with pytest.raises(ValueError, match="rim.*pretrained=False"):
        rsto.constrain(holding(w=points), "w", ball)
    rounded = 1.001 * nn.functional.normalize(torch.randn(63, 8))
    assert_close(rsto.constrain(holding(w=rounded), "w", ball).w, rounded, atol=0.01, rtol=0)


def test_a_fresh_weight_starts_well_inside_the_positive_definite_matrices():
    weight = rsto.constrain(nn.Linear(8, 8), "weight", rsto.SPD()).weight
    assert torch.linalg.cond(weight.detach()) < 1.01


OURS = [
    *(rsto.Stiefel("cayley"), rsto.Grassmann("exp", "parallel"), rsto.SPD("exp", "cholesky")),
    *(rsto.Rotation("polar"), rsto.Sphere(0, 2.5), rsto.Sphere((0, 1)), rsto.Sphere(None, None)),
]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("manifold", OURS, ids=repr)
def test_our_manifolds_round_trip_and_keep_every_bit(manifold, dtype):
    source = holding(w=(torch.eye(8) + 0.1 * torch.randn(8, 8)).to(dtype))
    rsto.constrain(source, "w", manifold, pretrained=False)
    model = rsto.constrain(holding(w=source.w), through_json(source))
    assert repr(model.w.manifold) == repr(manifold) and type(model.w) is type(source.w)
    assert_equal(model.w, source.w)


@pytest.mark.parametrize("flat", [False, True])
def test_a_convolution_gets_back_the_matrix_that_it_had(flat):
    source, layer = rsto.nn.OrthogonalConv2d(2, 3, 3), nn.Conv2d(2, 3, 3)
    if not flat:
        source.weight = rsto.StiefelParameter.random(3, 2, 3, 3)
    layer.load_state_dict(source.state_dict())
    assert rsto.constrain(layer, through_json(source)).weight.manifold.ndim == (4 if flat else 2)
    assert_equal(layer.weight, source.weight)


THEIRS = [
    *(geoopt.PoincareBall(0.3), geoopt.PoincareBallExact(2.0, True).double(), geoopt.Lorentz(1.7)),
    *(geoopt.Stereographic(-0.4), geoopt.SphereProjection(0.6), geoopt.SphereExact()),
    geoopt.Sphere(intersection=torch.eye(4)[:, :3]),
    *(geoopt.Stiefel(), geoopt.Stiefel(canonical=False), geoopt.Euclidean(1)),
    *(geoopt.BirkhoffPolytope(200, 1e-6), geoopt.SymmetricPositiveDefinite()),
    *(geoopt.Scaled(geoopt.PoincareBall(0.3), 2.0, learnable) for learnable in (False, True)),
    geoopt.ProductManifold((geoopt.Sphere(), 2), (geoopt.Scaled(geoopt.Lorentz(2.0), 3.0), 2)),
    geoopt.StereographicProductManifold((geoopt.PoincareBall(0.3), 2), (geoopt.Stereographic(), 2)),
    geoopt.UpperHalf(geoopt.manifolds.siegel.vvd_metrics.SiegelMetricType.FINSLER_ONE),
]


@pytest.mark.parametrize("manifold", THEIRS, ids=lambda manifold: type(manifold).__name__)
def test_geoopts_manifolds_round_trip(manifold):
    manifold = placed(manifold)
    data = 0.3 * torch.eye(4) + 0.05 * torch.rand(4, 4)
    data = data * 1j if isinstance(manifold, geoopt.UpperHalf) else data
    source = rsto.constrain(holding(w=data), "w", manifold, pretrained=False)
    model = rsto.constrain(holding(w=source.w), through_json(source))
    rebuilt, x, u = model.w.manifold, source.w.detach(), 0.1 * torch.randn_like(data)
    assert type(rebuilt) is type(manifold) and rsto.constraints(model) == rsto.constraints(source)
    assert_equal([model.w, rebuilt.state_dict()], [x, manifold.state_dict()])
    assert_equal(rebuilt.egrad2rgrad(x, u.clone()), manifold.egrad2rgrad(x, u.clone()))
    learnable = [[p.requires_grad for p in m.parameters()] for m in (rebuilt, manifold)]
    assert learnable[0] == learnable[1]


def test_a_curvature_is_shared_as_it_was():
    def build():
        model = holding(**dict.fromkeys("abcd", torch.zeros(2)))
        return nn.ModuleDict({"w": model, "ball": geoopt.PoincareBall(learnable=True)})

    source, model = build(), build()
    rsto.constrain(source, "w.[ab]", geoopt.PoincareBall())
    rsto.constrain(source, {"w.c": geoopt.PoincareBall(), "w.d": source.ball})
    w = rsto.constrain(model, through_json(source)).w
    assert w.a.manifold is w.b.manifold is not w.c.manifold and w.d.manifold is model.ball
    in_use = w.a.manifold
    assert rsto.constrain(model, through_json(source)).w.a.manifold is in_use


def test_a_16_bit_weight_near_geoopts_sphere_is_projected_once():
    model = holding(w=1.05 * nn.functional.normalize(torch.randn(8, 64)).bfloat16())
    point = rsto.constrain(model, "w", geoopt.Sphere()).w.detach().clone()
    assert (point.float().norm(dim=1) - 1).abs().max() < 5e-3
    assert_equal(rsto.constrain(model, "w", geoopt.Sphere()).w, point)


def test_a_manifold_of_the_users_cannot_be_described():
    class Mine(rsto.Stiefel):
        pass

    with pytest.raises(ValueError, match="'0.weight'.*Mine.*in code"):
        rsto.constraints(rsto.constrain(network(), "0.weight", Mine()))


@pytest.mark.parametrize(
    "wrap", [lambda m: torch.compile(m, backend="eager"), nn.DataParallel, AveragedModel]
)
def test_names_leave_out_wrappers(wrap):
    source = rsto.constrain(network(), "1.0.weight", rsto.Sphere(radius=None))
    described = rsto.constraints(source)
    assert rsto.constraints(wrap(source)) == described
    assert rsto.constraints(rsto.constrain(wrap(network()), described)) == described
    assert list(rsto.constraints(nn.ModuleDict({"module": source}))) == ["module.1.0.weight"]


def test_trained_weights_that_move_far_warn_once_with_the_share():
    weight = torch.randn(32, 2) @ torch.randn(2, 32) + 0.1 * torch.randn(32, 32)
    weight = 4 * weight / weight.norm()
    with pytest.warns(UserWarning, match="2 trained.* 50% to 75%.*'a'") as caught:
        rsto.constrain(holding(a=weight, b=weight / 2), "*", rsto.Sphere(None))
    assert len(caught) == 1 and caught[0].filename == __file__
    rsto.constrain(holding(a=weight), "a", rsto.Sphere(None), pretrained=False)
    rsto.constrain(holding(a=weight), "a", rsto.Sphere(None, 4.01), pretrained=True)


def test_fresh_layers_warn_only_if_they_are_called_pretrained():
    for size in (1, 2, 3, 8, 30, 100) * 5:
        for layer in nn.Linear(size, 7), nn.Conv2d(3, size, 3), nn.Embedding(50, size):
            rsto.constrain(layer, "weight", rsto.Stiefel())
    with pytest.warns(UserWarning, match="moved 1 trained"):
        rsto.constrain(nn.Linear(8, 8), "weight", rsto.Stiefel(), pretrained=True)
    with pytest.warns(UserWarning, match="moved 1 trained"):
        rsto.constrain(nn.Linear(8, 8), rsto.constraints(rsto.nn.OrthogonalLinear(8, 8)))


@pytest.mark.parametrize("manifold", [rsto.Stiefel(), rsto.Sphere(0), geoopt.Stiefel()], ids=repr)
def test_zero_weights_are_drawn_at_random(manifold):
    model = holding(a=torch.zeros(6, 2), b=torch.zeros(6, 2))
    with pytest.warns(UserWarning, match="2 weight.*all zero.*random"):
        rsto.constrain(model, "*", manifold)
    assert not torch.allclose(model.a, model.b)
    assert_close(model.a.norm(dim=0), torch.ones(2))


def test_reproject_gives_an_average_its_nearest_point():
    layer = rsto.nn.OrthogonalConv2d(2, 3, 2)
    average = AveragedModel(layer)
    for _ in range(3):
        layer.reset_parameters()
        average.update_parameters(layer)
    weight, bias = average.module.weight, average.module.bias.clone()
    nearest = scipy.linalg.polar(weight.detach().flatten(1).cpu().numpy())[0]
    assert rsto.reproject(average) is average and average.module.weight is weight
    assert_close(weight.flatten(1), torch.tensor(nearest))
    assert_equal(average.module.bias, bias)


def test_reproject_is_all_or_nothing_and_leaves_free_radii():
    model = holding(a=torch.ones(3), b=torch.ones(3), c=torch.ones(3))
    rsto.constrain(model, {"a": rsto.Sphere(), "b": rsto.Sphere(radius=None), "c": rsto.Sphere()})
    for weight, value in zip(model.values(), [2, 2, torch.nan], strict=True):
        weight.data.fill_(value)
    with pytest.raises(ValueError, match="'c'.*NaN"):
        rsto.reproject(model)
    assert (model.a == 2).all()
    model.c.data.fill_(1)
    assert (rsto.reproject(model).b == 2).all() and abs(model.a.norm() - 1) < 1e-6
