"""Adapters with an orthonormal factor, through peft and Trainer, beside LoRA with AdamW.

python examples/adapters.py [--model NAME] [--text FILE] [--device cuda]
"""

import argparse
import statistics
from pathlib import Path
from pydoc_data.topics import topics

import peft
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments, set_seed
from transformers.integrations import TensorBoardCallback

import rsto_torch as rsto

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--text", type=Path, help="by default, Python's help topics")
parser.add_argument("--steps", type=int, default=50)
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--adamw-lr", type=float, nargs="+", default=[5e-3], help="the baseline's")
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
parser.add_argument("--logs", default="runs/adapters")
WINDOW, BATCH, TESTED = 32, 4, 64


def tested(
    windows: Tensor, adamw_lr: float | None, seed: int, options: argparse.Namespace
) -> float:
    """The test loss after training by our optimizer, or with an ``adamw_lr`` by Trainer's own."""
    set_seed(seed)
    base = AutoModelForCausalLM.from_pretrained(options.model)
    model = peft.get_peft_model(base, peft.LoraConfig(r=8, target_modules="all-linear"))
    folder = f"{options.logs}/{f'adamw {adamw_lr}' if adamw_lr else 'rsto'}/{seed}"
    optimizer, schedule = None, {"learning_rate": adamw_lr, "warmup_steps": options.steps // 20}
    if adamw_lr is None:
        rsto.constrain(model, "*.lora_A.*.weight", rsto.Stiefel())  # B is zero, so nothing changes
        optimizer, schedule = rsto.RiemannianMuon(model, total_steps=options.steps), {}
    arguments = TrainingArguments(
        folder,
        max_steps=options.steps,
        per_device_train_batch_size=BATCH,
        seed=seed,
        use_cpu=options.device == "cpu",
        logging_steps=10,
        save_strategy="no",
        report_to="none",
        **schedule,
    )
    rows = [{"input_ids": row, "labels": row} for row in windows]
    logs = [TensorBoardCallback(SummaryWriter(folder))]
    trainer = Trainer(
        model, arguments, train_dataset=rows[TESTED:], callbacks=logs, optimizers=(optimizer, None)
    )
    trainer.train()
    model.save_pretrained(folder)  # rsto.constrain(model) puts its constraints back after loading
    with torch.no_grad():
        parts = windows[:TESTED].to(options.device).split(16)
        return statistics.mean(model.eval()(part, labels=part).loss.item() for part in parts)


def main() -> None:
    options = parser.parse_args()
    text = options.text.read_text("utf-8") if options.text else "\n".join(topics.values())
    tokens = AutoTokenizer.from_pretrained(options.model)(text, verbose=False)["input_ids"]
    if len(tokens) < 2 * TESTED * WINDOW:
        parser.error(
            f"The text has {len(tokens)} tokens. Give one of {2 * TESTED * WINDOW} or more."
        )
    windows = torch.tensor(tokens).unfold(0, WINDOW, WINDOW)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]
    runs = {"RiemannianMuon, defaults": None} | {f"AdamW, lr {lr}": lr for lr in options.adamw_lr}
    results = {
        name: [tested(windows, lr, seed, options) for seed in range(options.seeds)]
        for name, lr in runs.items()
    }
    for name, losses in results.items():
        print(f"{name}: mean test loss {statistics.mean(losses):.3f}, worst {max(losses):.3f}")


if __name__ == "__main__":
    main()
