"""Orthonormal low-rank adapters on the upper blocks of distilgpt2."""

import copy
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.networks.task import Frame, Task, cross_entropy
from benchmarks.networks.tasks import text

MODEL = "distilbert/distilgpt2"
RANK = 8
LENGTH = 32
#: As LoRA's alpha. U and V have unit columns, so without it S needs a far longer step.
SCALE = 10


class Adapted(nn.Module):
    """A frozen layer plus SCALE * U S V^T, with U and V orthonormal and S starting at zero."""

    def __init__(self, frozen: nn.Module) -> None:
        super().__init__()
        inputs, outputs = frozen.weight.shape
        self.frozen = frozen
        self.down, self.up = Frame(inputs, RANK), Frame(outputs, RANK)
        self.core = nn.Parameter(torch.zeros(RANK, RANK))

    def forward(self, x: Tensor) -> Tensor:
        update = x @ self.down.weight @ (SCALE * self.core) @ self.up.weight.mT
        return self.frozen(x) + update


class UpperBlocks(nn.Module):
    """From the cached output of the lower blocks to logits; every linear layer is adapted."""

    def __init__(self, blocks: nn.ModuleList, norm: nn.Module, embeddings: Tensor) -> None:
        super().__init__()
        self.blocks, self.norm = copy.deepcopy(blocks), copy.deepcopy(norm)
        self.register_buffer("embeddings", embeddings)
        for block in self.blocks:
            for part, name in (
                (block.attn, "c_attn"),
                (block.attn, "c_proj"),
                (block.mlp, "c_fc"),
                (block.mlp, "c_proj"),
            ):
                setattr(part, name, Adapted(getattr(part, name)))

    def forward(self, hidden: Tensor) -> Tensor:
        for block in self.blocks:
            hidden = block(hidden)
        return self.norm(hidden) @ self.embeddings.mT


def load(quick: bool) -> tuple[nn.Module, Tensor]:
    """Return the frozen transformer, without dropout, and the text's tokens."""
    from transformers import AutoTokenizer, GPT2Config, GPT2Model

    options = {"attn_pdrop": 0, "resid_pdrop": 0, "embd_pdrop": 0, "attn_implementation": "sdpa"}
    options["activation_function"] = "gelu_pytorch_tanh"  # GPT-2's own formula, in one kernel
    if quick:
        torch.manual_seed(0)
        sizes = {"n_embd": 16, "n_head": 2, "n_layer": 2, "n_positions": LENGTH, "vocab_size": 256}
        model = GPT2Model(GPT2Config(**sizes, **options, bos_token_id=0, eos_token_id=0))
        tokens = list(text.text().encode())
    else:
        model = GPT2Model.from_pretrained(MODEL, **options)
        tokens = AutoTokenizer.from_pretrained(MODEL)(text.text(), verbose=False)["input_ids"]
    return model.requires_grad_(False).eval(), torch.tensor(tokens)


def language_model(path: Path | None, quick: bool) -> Task:
    """Next-token prediction, among the tokens that occur in the sampled text."""
    text.refuse(path)
    model, tokens = load(quick)
    sizes = [16, 8, 8] if quick else [320, 96, 96]
    windows = tokens.unfold(0, LENGTH + 1, LENGTH + 1)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    windows = windows[order[: sum(sizes)]]
    vocabulary, targets = windows[:, 1:].unique(return_inverse=True)
    embeddings = model.wte.weight[vocabulary]

    lower, upper = model.h[: len(model.h) // 2], model.h[len(model.h) // 2 :]
    hidden = model.wte(windows[:, :-1]) + model.wpe.weight[:LENGTH]
    for block in lower:
        hidden = torch.cat([block(part) for part in hidden.split(32)])
    train, validation, test = zip(hidden.split(sizes), targets.split(sizes), strict=True)
    return Task(
        data=text.NAME + (", a tiny random GPT-2" if quick else ""),
        model=lambda: UpperBlocks(upper, model.ln_f, embeddings),
        folds=[(train, validation)],
        test=test,
        metric="loss, nats a token",
        quality=cross_entropy,
        batch_size=4,
        gradients=8 if quick else 160,
        evaluation_batch=16,
    )
