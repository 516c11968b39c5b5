"""``constrain_hidden`` on real architectures, the steps chosen for them, and what warns."""

import copy
import inspect
import warnings
from collections import OrderedDict

import geoopt
import pytest
import torch
import transformers as hf
from torch import nn

import rsto_torch as rsto
from tests.devices import placed
from tests.optim.kit import METHODS, SPARSE, assert_same

SIZES = dict(hidden_size=16, intermediate_size=24, num_hidden_layers=2, num_attention_heads=2)
TEXT = dict(vocab_size=30, max_position_embeddings=8, **SIZES)
TOKENS = torch.arange(16).view(2, 8)
IMAGES = torch.arange(2 * 3 * 8 * 8.0).sin().view(2, 3, 8, 8)


def gpt2():
    config = hf.GPT2Config(vocab_size=30, n_positions=8, n_embd=16, n_layer=2, n_head=2)
    return placed(hf.GPT2LMHeadModel(config))


def llama():
    return hf.LlamaForCausalLM(hf.LlamaConfig(**TEXT, tie_word_embeddings=False))


def mixtral():
    return hf.MixtralForCausalLM(
        hf.MixtralConfig(**TEXT, num_key_value_heads=1, num_local_experts=2)
    )


def resnet():
    config = hf.ResNetConfig(
        embedding_size=4, hidden_sizes=[8, 8], depths=[1, 1], layer_type="basic"
    )
    return hf.ResNetForImageClassification(config)


# A model, its inputs, and words in the names of the matrices that must stay plain.
MODELS = {
    "gpt2": (gpt2, [TOKENS], ["wte", "wpe"]),
    "llama": (llama, [TOKENS], ["embed_tokens", "lm_head"]),
    "mixtral": (mixtral, [TOKENS], ["embed_tokens", "lm_head"]),
    "bert": (lambda: hf.BertForMaskedLM(hf.BertConfig(**TEXT)), [TOKENS], ["embeddings"]),
    "vit": (
        lambda: hf.ViTForImageClassification(hf.ViTConfig(**SIZES, image_size=8, patch_size=4)),
        [IMAGES],
        ["embeddings", "classifier"],
    ),
    "resnet": (resnet, [IMAGES], ["classifier"]),
    "torch": (lambda: nn.Transformer(8, 2, 1, 1, 12, batch_first=True), [IMAGES[0]] * 2, []),
    "lstm": (lambda: nn.LSTM(8, 4), [IMAGES[0]], []),
}


@pytest.mark.parametrize("manifold", [None, rsto.Stiefel(scale="learn")], ids=["sphere", "stiefel"])
@pytest.mark.parametrize("name", MODELS)
def test_it_takes_the_hidden_matrices_and_they_train(name, manifold):
    torch.manual_seed(0)
    make, inputs, plain = MODELS[name]
    model = placed(make()).train(name == "lstm")  # cuDNN's has no backward pass in eval mode
    before = copy.deepcopy(model.state_dict())
    assert rsto.constrain_hidden(model, manifold) is model
    matrices = [key for key, p in model.named_parameters() if p.ndim > 1]
    assert list(rsto.constraints(model)) == [k for k in matrices if not any(w in k for w in plain)]
    if manifold is None:
        assert_same(model.state_dict(), before)
    optimizer, losses = rsto.RiemannianMuon(model.parameters(), 0.02, total_steps=100), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append((model(*inputs)[0] - 1).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    for weight in (p for p in model.parameters() if hasattr(p, "manifold")):
        assert weight.manifold.check_point_on_manifold(weight)


def test_it_leaves_what_is_frozen_zero_tied_or_constrained():
    model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(6)))
    model[0].requires_grad_(False)
    nn.init.zeros_(model[1].weight)
    model[2].weight = model[5].weight
    rsto.constrain(model, "3.weight", rsto.Stiefel())
    found = {k: v["manifold"] for k, v in rsto.constraints(rsto.constrain_hidden(model)).items()}
    assert found == {"3.weight": "Stiefel", "4.weight": "Sphere"}
    with pytest.warns(UserWarning, match="found no trainable hidden matrix"):
        rsto.constrain_hidden(nn.Linear(3, 3))


def named(**layers):
    return nn.Sequential(OrderedDict(layers))


def body():
    return nn.Linear(8, 8)


def head():
    return nn.Linear(8, 3)


NESTED = {
    "named within numbered": lambda: nn.Sequential(body(), named(act=nn.ReLU(), fc=head())),
    "a whole model": lambda: nn.Sequential(named(fc=body(), head=head()), nn.Softmax(-1)),
    "numbered twice": lambda: named(head=nn.Sequential(nn.Sequential(head())), body=body()),
    "the end of a head": lambda: named(head=named(dense=body(), fc=head()), aux_head=head()),
    "unlike blocks": lambda: nn.ModuleList([named(fc=body()), named(fc=head())]),
    "several": lambda: named(body=body(), heads=nn.ModuleList([head(), head()])),
}


@pytest.mark.parametrize("make", NESTED.values(), ids=NESTED)
def test_a_nested_head_is_left(make):
    for layer in rsto.constrain_hidden(make()).modules():
        if isinstance(layer, nn.Linear):
            assert hasattr(layer.weight, "manifold") is (layer.out_features == 8)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (hf.LlamaForCausalLM, dict(modules_to_save=["lm_head", "embed_tokens"])),
        (hf.LlamaForCausalLM, dict(target_modules=["q_proj", "lm_head"])),
        (hf.LlamaForSequenceClassification, dict(task_type="SEQ_CLS")),
        (hf.BertForQuestionAnswering, dict(task_type="QUESTION_ANS")),
    ],
)
def test_a_head_that_peft_wraps_is_left(kind, options):
    import peft

    model = peft.get_peft_model(kind(kind.config_class(**TEXT)), peft.LoraConfig(**options))
    chosen = rsto.constraints(rsto.constrain_hidden(model, rsto.Stiefel()))
    assert chosen and all(".lora_A." in name and "lm_head" not in name for name in chosen)


def test_heads_of_a_fused_weight_survive_from_pretrained(tmp_path):
    heads = rsto.Blocks(rsto.Stiefel(scale="learn"), 2, dim=1)
    fused = rsto.Blocks([heads, heads, rsto.Sphere(dim=None, radius="learn")], 3, dim=1)
    model = rsto.constrain_hidden(rsto.constrain(gpt2(), "*.c_attn.weight", fused))
    model.save_pretrained(tmp_path)
    loaded = placed(hf.GPT2LMHeadModel.from_pretrained(tmp_path))
    loaded = rsto.constrain(loaded, rsto.constraints(model))
    assert_same(loaded.state_dict(), model.state_dict())
    values = torch.linalg.svdvals(loaded.transformer.h[0].attn.c_attn.weight[:, 8:16].detach())
    assert values.max() - values.min() < 1e-6


@pytest.mark.parametrize(
    "options", [{}, dict(weight_decay=0.1), dict(precondition="soap")], ids=str
)
def test_the_class_makes_the_choices_of_for_model(options):
    torch.manual_seed(0)
    models = [
        model := rsto.constrain_hidden(gpt2().double().eval()),
        *map(copy.deepcopy, [model] * 2),
    ]
    optimizers = [
        rsto.RiemannianMuon(models[0].named_parameters(), total_steps=500, **options),
        rsto.RiemannianMuon.for_model(models[1], total_steps=500, **options),
        rsto.RSRM.for_model(models[2], one_pass=True, total_steps=500, **options),
    ]
    for model, optimizer in zip(models, optimizers, strict=True):
        for _ in range(3):
            optimizer.step(lambda: model(TOKENS, labels=TOKENS).loss.backward())
        assert_same(model.state_dict(), models[0].state_dict(), 1e-6)


def test_a_longer_run_gets_shorter_steps():
    model = rsto.constrain_hidden(gpt2())
    short, long = (rsto.RSRM.for_model(model, total_steps=n).param_groups for n in (2500, 10_000))
    assert [g["lr"] for g in short] == pytest.approx([2 * g["lr"] for g in long], 0.05)
    with pytest.raises(ValueError, match="total_steps=0.5 is not valid"):
        rsto.RiemannianMuon(model.parameters(), total_steps=0.5)


@pytest.mark.parametrize("name", [*METHODS, *SPARSE])
def test_every_keyword_is_in_the_signature(name):
    kind, options = (METHODS | SPARSE)[name]
    optimizer = kind([rsto.StiefelParameter.random(3, 2)], **{"lr": 0.1, **options})
    taken = optimizer.defaults.keys() - {"auto_lr", "adam_betas"}
    taken -= (
        {"precondition", "betas", "bias_correction"} if name == "RASA" else set()
    )  # its rule is set
    assert taken <= inspect.signature(kind).parameters.keys()


@pytest.mark.parametrize("shape", [(1, 197, 64), (8, 256, 64)])
def test_tables_and_experts_do_not_shorten_adams_step(shape):
    model = rsto.constrain_hidden(nn.Sequential(nn.Linear(64, 64), nn.Linear(64, 10)))
    expected = [group["lr"] for group in rsto.RiemannianMuon.for_model(model).param_groups]
    model.extra = nn.Parameter(torch.zeros(shape))
    assert [group["lr"] for group in rsto.RiemannianMuon.for_model(model).param_groups] == expected


def lora(**options):
    import peft

    torch.manual_seed(0)
    config = hf.LlamaConfig(**TEXT | dict(hidden_size=256, num_hidden_layers=1))
    adapters = peft.LoraConfig(r=8, target_modules=["q_proj"], **options)
    return peft.get_peft_model(hf.LlamaForCausalLM(config), adapters)


def test_adapters_are_new_and_get_long_steps():
    adapted, whole = rsto.constrain_hidden(lora()), rsto.constrain_hidden(llama())
    whole.model.layers[0].requires_grad_(False)
    steps = [
        [rsto.RiemannianMuon.for_model(model, finetune=on).defaults["lr"] for on in (False, True)]
        for model in (adapted, whole)
    ]
    assert steps[0][1] == steps[0][0] and steps[1][1] == pytest.approx(0.001 * 0.02, 0.1)
    usual, finetuned = (
        rsto.RiemannianMuon.for_model(adapted, total_steps=900, finetune=on).state_dict()
        for on in (False, True)
    )
    assert finetuned == usual


def test_a_layer_that_is_replaced_warns():
    from peft.utils.hotswap import prepare_model_for_compiled_hotswap

    model = rsto.constrain(llama(), "lm_head.weight", rsto.Sphere(radius=None))
    with pytest.warns(UserWarning, match="lm_head has been replaced .* no longer on the Sphere"):
        model.resize_token_embeddings(40, mean_resizing=False)
    with pytest.warns(UserWarning, match="has been replaced"):
        prepare_model_for_compiled_hotswap(rsto.constrain_hidden(lora()), target_rank=16)


def test_a_grouped_convolution_points_to_blocks():
    with pytest.warns(UserWarning, match=r"Blocks\(rsto.Stiefel\(\), 4\)"):
        rsto.nn.OrthogonalConv2d(16, 16, 1, groups=4)
    with warnings.catch_warnings(action="error"):
        rsto.nn.OrthogonalConv2d(16, 16, 3, groups=4)  # its rows are orthonormal
        layer = nn.Conv2d(16, 16, 1, groups=4, bias=False)
        rsto.constrain(layer, "weight", rsto.Blocks(rsto.Stiefel(), 4))
    matrix = layer(torch.eye(16)[..., None, None]).flatten(1).detach()
    assert_same(torch.linalg.svdvals(matrix), torch.ones(16), 1e-5)


@pytest.mark.parametrize(("stride", "bound"), [(1, 3), (2, 2), (3, 1)])
def test_the_norm_of_an_orthogonal_convolution_is_bounded(stride, bound):
    layer = rsto.nn.OrthogonalConv2d(1, 16, 3, stride, bias=False)
    matrix = layer(torch.eye(81).view(81, 1, 9, 9)).flatten(1).detach()
    assert torch.linalg.matrix_norm(matrix, 2).item() == pytest.approx(bound, 1e-5)


def test_the_boundary_of_birkhoffs_polytope_is_named():
    w = rsto.ManifoldParameter(torch.eye(4), geoopt.BirkhoffPolytope())
    w.grad = torch.randn(4, 4)
    with pytest.raises(FloatingPointError, match="on the boundary"):
        rsto.RiemannianAdam([w]).step()
    with pytest.raises(ValueError, match="on the boundary"):
        rsto.ManifoldParameter(torch.zeros(4, 4), geoopt.BirkhoffPolytope(), project=True)


def test_a_reflection_is_not_advised_to_be_projected():
    with pytest.raises(ValueError, match="Stiefel.*flip the sign of one column") as caught:
        rsto.RotationParameter(torch.tensor([[1.0, 1], [1, -1]]) / 2**0.5)
    assert "project=True" not in str(caught.value)
