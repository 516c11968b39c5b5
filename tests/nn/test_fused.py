"""``constrain_hidden`` gives each part of a fused weight a sphere of its own."""

import copy

import pytest
import torch
import transformers as hf
from torch import nn

import rsto_torch as rsto
from rsto_torch.kernels.matrices import matrices_of
from tests.optim.kit import assert_same

SIZES = dict(vocab_size=30, hidden_size=16, num_hidden_layers=1, num_attention_heads=4)
GATED = dict(intermediate_size=24, num_key_value_heads=2, pad_token_id=0, **SIZES)
GPT = dict(vocab_size=30, n_positions=8, n_embd=16, n_layer=1, n_head=4)
EXPERTS = dict(num_local_experts=2, num_experts_per_tok=2, head_dim=4, **GATED)


def block(**sides):
    """A block of linear layers, each given as (inputs, outputs)."""
    return nn.ModuleList([nn.ModuleDict({name: nn.Linear(*each) for name, each in sides.items()})])


def cuts(model):
    """The sizes and the dim of each weight that is cut, by the last words of its name."""
    found = {}
    for name, weight in model.named_parameters():
        if isinstance(manifold := getattr(weight, "manifold", None), rsto.Blocks):
            shape = tuple(weight.shape)
            assert matrices_of(manifold._geometry(shape), shape)
            found[name.removesuffix(".weight")] = manifold.sizes, manifold.dim
    return found


MODELS = {
    "torch": (lambda: nn.TransformerEncoderLayer(8, 2, 24), {"in_proj_weight": (3, 0)}),
    "gpt2": (
        lambda: hf.GPT2Model(hf.GPT2Config(**GPT, add_cross_attention=True)),
        {"attn.c_attn": (3, 1), "crossattention.c_attn": (2, 1)},
    ),
    "phi3": (
        lambda: hf.Phi3Model(hf.Phi3Config(**GATED)),
        {"qkv_proj": ((16, 8, 8), 0), "gate_up_proj": (2, 0)},
    ),
    "modernbert": (
        lambda: hf.ModernBertModel(hf.ModernBertConfig(**GATED)),
        {"Wqkv": (3, 0), "Wi": (2, 0)},
    ),
    "neox": (lambda: hf.GPTNeoXModel(hf.GPTNeoXConfig(**GATED)), {"query_key_value": (12, 0)}),
    "bloom": (lambda: hf.BloomModel(hf.BloomConfig(**SIZES)), {"query_key_value": (12, 0)}),
    "falcon": (lambda: hf.FalconModel(hf.FalconConfig(**SIZES)), {"query_key_value": (6, 0)}),
    "bigcode": (
        lambda: hf.GPTBigCodeModel(hf.GPTBigCodeConfig(**GPT)),
        {"c_attn": ((16, 4, 4), 0)},
    ),
    "bigcode by head": (
        lambda: hf.GPTBigCodeModel(hf.GPTBigCodeConfig(**GPT, multi_query=False)),
        {"c_attn": (12, 0)},
    ),
    "deberta": (lambda: hf.DebertaModel(hf.DebertaConfig(**GATED)), {"in_proj": (12, 0)}),
    "widening": (lambda: block(qkv=(8, 48), proj=(16, 16)), {"qkv": (3, 0)}),
    "mixtral": (lambda: hf.MixtralModel(hf.MixtralConfig(**EXPERTS)), {"gate_up_proj": (2, -2)}),
    "llama4": (
        lambda: hf.Llama4TextModel(hf.Llama4TextConfig(**EXPERTS)),
        {"experts.gate_up_proj": (2, -1)},
    ),
    "alternating experts": (lambda: hf.GptOssModel(hf.GptOssConfig(**EXPERTS)), {}),
    "wide queries": (
        lambda: hf.LlamaModel(hf.LlamaConfig(**GATED | dict(head_dim=8, intermediate_size=32))),
        {},
    ),
    "to_qkv": (lambda: block(to_qkv=(8, 36), to_out=(12, 8)), {"to_qkv": (3, 0)}),
    "w12": (lambda: block(w3=(6, 8), w12=(8, 12)), {"w12": (2, 0)}),
    "unnamed": (lambda: block(a=(8, 24), b=(8, 8), c=(8, 24), d=(24, 8)), {"a": (3, 0)}),
    "glu": (lambda: nn.Sequential(nn.Linear(8, 32), nn.GLU(), nn.Linear(16, 2)), {"0": (2, 0)}),
    "ratio 2": (lambda: block(a=(8, 8), b=(8, 16), c=(16, 8), d=(8, 8)), {}),
    "ratio 3": (lambda: block(a=(8, 8), b=(8, 24), c=(24, 8), d=(8, 8)), {}),
    "gate apart": (lambda: block(a=(8, 8), b=(8, 24), c=(8, 24), d=(24, 8)), {}),
    "up last": (lambda: block(a=(8, 16), b=(16, 8), c=(8, 16), d=(8, 8)), {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_parts_are_found_and_no_value_changes(name):
    torch.manual_seed(0)
    make, expected = MODELS[name]
    model = make()
    before = copy.deepcopy(model.state_dict())
    found = cuts(rsto.constrain_hidden(model))
    assert list(found.values()) == list(expected.values())
    assert all(map(str.endswith, found, expected))
    assert_same(model.state_dict(), before)


def test_only_a_sphere_that_changes_no_value_is_cut():
    for manifold in (rsto.Stiefel(), rsto.Sphere(None, 1.0), rsto.Sphere(-1, "learn")):
        assert not cuts(rsto.constrain_hidden(nn.MultiheadAttention(8, 2), manifold))
    assert cuts(rsto.constrain_hidden(nn.MultiheadAttention(8, 2), rsto.Sphere((0, 1), None)))
    assert cuts(rsto.constrain_hidden(nn.MultiheadAttention(8, 2, device="meta")))


def test_a_weight_with_a_zero_part_stays_whole():
    attention = nn.MultiheadAttention(8, 2)
    nn.init.zeros_(attention.in_proj_weight[:8])
    assert type(rsto.constrain_hidden(attention).in_proj_weight.manifold) is rsto.Sphere


def test_adapters_are_not_cut():
    import peft

    adapters = peft.LoraConfig(r=16, target_modules="all-linear", init_lora_weights=False)
    model = peft.get_peft_model(hf.Phi3Model(hf.Phi3Config(**GATED)), adapters)
    assert not cuts(rsto.constrain_hidden(model))


def test_the_parts_step_as_separate_layers_do():
    torch.manual_seed(0)
    fused = block(qkv=(8, 24), out=(8, 8)).double()
    apart = block(q=(8, 8), k=(8, 8), v=(8, 8)).double()
    weight, parts = fused[0].qkv.weight, [layer.weight for layer in apart[0].values()]
    weight.data = torch.cat(parts).detach()
    rsto.constrain_hidden(fused), rsto.constrain_hidden(apart)
    optimizers = [rsto.RiemannianMuon(each, 0.02) for each in ([weight], parts)]
    for _ in range(3):
        weight.grad = torch.randn_like(weight) * torch.logspace(-2, 2, 24)[:, None]
        for part, gradient in zip(parts, weight.grad.chunk(3), strict=True):
            part.grad = gradient.clone()
        for optimizer in optimizers:
            optimizer.step()
    assert_same(weight.detach(), torch.cat(parts).detach(), 1e-9)
