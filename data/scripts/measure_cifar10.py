"""Measure the paper's own case C1: EfficientNet-B0 on CIFAR-10 over five hyperparameters.

Needs PyTorch, the binary version of CIFAR-10 (data_batch_1.bin to data_batch_5.bin), and in
practice a GPU. We have run it only with --made-images, on a CPU. The table that it writes can be
passed to the C1 notebook as `table`; `Objective` and `SPACE` also work with `almab.Study.run`.
"""

import argparse
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import nn

import almab
from almab._optimiser.space.space import Space

SPACE: dict[str, Any] = {
    "learning_rate": almab.Real(1e-5, 1e-1, log=True),
    "batch_size": almab.Choice([32, 64, 128, 256]),
    "width": almab.Real(0.5, 1.5),  # the paper gives no range for this or for weight decay
    "weight_decay": almab.Real(1e-6, 1e-2, log=True),
    "dropout": almab.Real(0, 0.5),
}
# expansion, channels, repeats, stride, kernel (Tan and Le, 2019, table 1)
STAGES = [
    (1, 16, 1, 1, 3),
    (6, 24, 2, 2, 3),
    (6, 40, 2, 2, 5),
    (6, 80, 3, 2, 3),
    (6, 112, 3, 1, 5),
    (6, 192, 4, 2, 5),
    (6, 320, 1, 1, 3),
]


def convolution(inputs: int, outputs: int, kernel: int = 1, stride: int = 1, groups: int = 1) -> list[Any]:
    return [
        nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False),
        nn.BatchNorm2d(outputs),
    ]


class InvertedBottleneck(nn.Module):
    def __init__(self, inputs: int, outputs: int, expansion: int, stride: int, kernel: int) -> None:
        super().__init__()
        wide, narrow = inputs * expansion, max(1, inputs // 4)
        expand = [*convolution(inputs, wide), nn.SiLU()] if expansion > 1 else []
        self.filter = nn.Sequential(*expand, *convolution(wide, wide, kernel, stride, wide), nn.SiLU())
        squeeze = [nn.AdaptiveAvgPool2d(1), nn.Conv2d(wide, narrow, 1), nn.SiLU()]
        self.gate = nn.Sequential(*squeeze, nn.Conv2d(narrow, wide, 1), nn.Sigmoid())
        self.project = nn.Sequential(*convolution(wide, outputs))
        self.residual = stride == 1 and inputs == outputs

    def forward(self, images: Any) -> Any:
        filtered = self.filter(images)
        projected = self.project(filtered * self.gate(filtered))
        return images + projected if self.residual else projected


def efficientnet_b0(width: float, dropout: float, classes: int = 10) -> Any:
    """With a first stride of 1, since the images have only 32 pixels a side."""

    def scaled(channels: int) -> int:
        return 8 * max(1, round(channels * width / 8))

    inputs, layers = scaled(32), [*convolution(3, scaled(32), 3), nn.SiLU()]
    for expansion, channels, repeats, stride, kernel in STAGES:
        for repeat in range(repeats):
            layers.append(InvertedBottleneck(inputs, scaled(channels), expansion, 1 if repeat else stride, kernel))
            inputs = scaled(channels)
    head = [
        *convolution(inputs, scaled(1280)),
        nn.SiLU(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Dropout(dropout),
    ]
    return nn.Sequential(*layers, *head, nn.Linear(scaled(1280), classes))


@dataclass(frozen=True)
class Objective:
    """Accuracy on the last tenth of the training set. With no `folder`, on a few made images."""

    folder: Path | None
    epochs: int = 27

    def __call__(self, params: dict[str, Any]) -> float:
        return self.train(params)[-1]

    def _records(self) -> np.ndarray:
        """A label byte, then 3 x 32 x 32 pixel bytes."""
        if self.folder is not None:
            files = [self.folder / f"data_batch_{number}.bin" for number in range(1, 6)]
            return np.concatenate([np.fromfile(file, np.uint8) for file in files]).reshape(-1, 3073)
        labels = np.arange(40)[:, None] % 2
        return np.hstack([labels, 128 * labels + np.random.default_rng(0).integers(128, size=(40, 3072))]).astype(
            np.uint8
        )

    def train(self, params: dict[str, Any]) -> list[float]:
        """The accuracy after each epoch."""
        device = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        records = torch.from_numpy(self._records()).to(device)
        images, labels = records[:, 1:].reshape(-1, 3, 32, 32) / 64 - 2, records[:, 0].long()
        split, size = len(labels) * 9 // 10, int(params["batch_size"])
        network = efficientnet_b0(params["width"], params["dropout"]).to(device)
        optimiser = torch.optim.AdamW(
            network.parameters(), params["learning_rate"], weight_decay=params["weight_decay"]
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.epochs)
        accuracies = []
        for _ in range(self.epochs):
            network.train()
            for batch in torch.randperm(split, device=device).split(size):
                moved = images[batch].roll(torch.randint(-4, 5, (2,)).tolist(), (2, 3))
                optimiser.zero_grad()
                nn.functional.cross_entropy(
                    network(moved.flip(3) if torch.rand(1) < 0.5 else moved), labels[batch]
                ).backward()
                optimiser.step()
            schedule.step()
            network.eval()
            with torch.no_grad():
                guesses = torch.cat([network(part).argmax(1) for part in images[split:].split(500)])
            accuracies.append((guesses == labels[split:]).float().mean().item())
        return accuracies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="rows are appended, so a stopped run resumes")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--cifar10", type=Path, metavar="FOLDER")
    source.add_argument("--made-images", action="store_true")
    parser.add_argument("--settings", type=int, default=256, help="a power of two")
    parser.add_argument("--epochs", type=int, default=27)
    options = parser.parse_args()
    space, done = Space(SPACE), len(pd.read_csv(options.output)) if options.output.exists() else 0
    settings = space.all_params(space.draw(qmc.Sobol(len(SPACE), seed=0).random(options.settings)))
    for index, params in list(enumerate(settings))[done:]:
        torch.manual_seed(index)
        started, accuracies = time.monotonic(), Objective(options.cifar10, options.epochs).train(params)
        checkpoints = {f"value@1/{part}": accuracies[math.ceil(options.epochs / part) - 1] for part in (9, 3)}
        row = {
            "setting": index,
            **params,
            **checkpoints,
            "value": accuracies[-1],
            "duration": time.monotonic() - started,
        }
        pd.DataFrame([row]).to_csv(options.output, mode="a", header=not options.output.exists(), index=False)


if __name__ == "__main__":
    main()
