"""The first steps on pretrained models, with ``finetune=True``, beside AdamW at its usual rate."""

import argparse
import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import rsto_torch as rsto
from benchmarks.harness.runner import Curve, Meter, curve_of, follow
from benchmarks.harness.store import Store
from benchmarks.harness.tables import table
from benchmarks.networks.tasks import adapters, autoencoder, text

LENGTH, PERIOD, HELD = 32, 3, 10
SHOWN = (0, 1, 3, 6, 12)  # steps
METHODS = ("AdamW", "RSRM, one pass", "RSRM", "RSVRG", "RSPIDER")

Loss = Callable[[nn.Module, Tensor], Tensor]


def _matching(model: nn.Module, windows: Tensor) -> Tensor:
    """Find each window's second half, among the batch's, by its first."""
    halves = (nn.functional.normalize(model(half)[0].mean(1)) for half in windows.chunk(2, 1))
    first, second = halves
    return nn.functional.cross_entropy(20 * first @ second.T, torch.arange(len(windows)))


def _next_token(model: nn.Module, windows: Tensor) -> Tensor:
    return nn.functional.cross_entropy(model(windows[:, :-1]).logits.mT, windows[:, 1:])


def _load(name: str, quick: bool) -> tuple[nn.Module, list[Tensor], Loss, str]:
    """The model without dropout, its batches, its loss, and the weights to constrain."""
    import transformers as hub

    if name == "MiniLM":
        source, kind, batch, loss = autoencoder.MODEL, hub.AutoModel, 16, _matching
        tiny = hub.BertConfig(
            vocab_size=256,
            hidden_size=16,
            num_hidden_layers=1,
            num_attention_heads=2,
            intermediate_size=16,
        )
        pattern = "*.attention.self.*.weight"
    else:
        source, kind, batch, loss = adapters.MODEL, hub.AutoModelForCausalLM, 4, _next_token
        tiny = hub.GPT2Config(
            vocab_size=256,
            n_positions=LENGTH,
            n_embd=16,
            n_layer=1,
            n_head=2,
            bos_token_id=0,
            eos_token_id=0,
        )
        pattern = "*.attn.c_proj.weight"
    torch.manual_seed(0)
    if quick:
        model, tokens = kind.from_config(tiny), list(text.text().encode())
    else:
        model = kind.from_pretrained(source)
        tokens = hub.AutoTokenizer.from_pretrained(source)(text.text(), verbose=False)["input_ids"]
    windows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    return model.eval(), list(windows[torch.randperm(len(windows))].split(batch)), loss, pattern


def _run(method: str, start: nn.Module, batches: list[Tensor], loss: Loss, pattern: str) -> Curve:
    model, held, unseen = copy.deepcopy(start), batches[:HELD], reversed(batches)

    def refresh() -> Tensor:
        """On new text each time: a fixed few batches would become the objective."""
        return rsto.full_pass(partial(loss, model), list(itertools.islice(unseen, PERIOD)))()

    if method == "AdamW":
        optimizer = torch.optim.AdamW(model.parameters(), 5e-5, fused=True)
    else:
        rsto.constrain(model, pattern, rsto.Sphere(None, radius=None))
        options: dict[str, Any] = {"one_pass": True} if "one pass" in method else {}
        if method in ("RSVRG", "RSPIDER"):
            options.update(full_closure=refresh, period=PERIOD)
        optimizer = getattr(rsto, method.split(",")[0]).for_model(model, finetune=True, **options)
    meter, stream = Meter(1, SHOWN[-1]), iter(batches[HELD:])  # it counts steps

    def steps() -> Iterator[None]:
        for batch in itertools.islice(stream, SHOWN[-1]):
            meter.charge(1)
            optimizer.zero_grad()
            optimizer.step(lambda: loss(model, batch).backward())
            yield

    def figure() -> float:
        return math.fsum(loss(model, batch).item() for batch in held) / len(held)

    return curve_of(follow(steps(), meter, figure, [step / SHOWN[-1] for step in SHOWN[:-1]]))


def section(results: dict[str, Curve]) -> str:
    """The loss on held-out text after each number of steps."""
    rows = [[*key.split(" / "), *(f"{f:.3f}" for f in c["figure"])] for key, c in results.items()]
    return table([["model", "method", *(f"step {step}" for step in SHOWN)], *rows])


def main(arguments: Sequence[str] | None = None) -> None:
    """Run what is missing, and print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.networks.finetune", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/deep"))
    parser.add_argument("--quick", action="store_true", help="tiny random models")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    store = Store(options.out / ("quick" * options.quick) / "finetune.json")
    for name in ("MiniLM", "distilgpt2"):
        given = _load(name, options.quick)
        for method in METHODS:
            store.once(f"{name} / {method}", partial(_run, method, *given))
    print(section(store.records))


if __name__ == "__main__":
    main()
