"""Trains the character classifier on drawn glyphs, and writes lenet5.npz and lenet5.onnx.

    python tools/train_lenet.py -o mine --font MyFont.ttf    the shipped model, taught one more font
    python tools/train_lenet.py -o models --force            a new model, which
    python tools/train_lenet.py -o models --force --refine   then learns crowded text: the model that is shipped
    python tools/train_lenet.py --compare                    LeNet300, LeNet5 and LeNet5+ side by side

It needs `pip install -e '.[train]'`, and names the Debian font packages that are missing.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import nn
from train_export import quantise, write_onnx
from train_fonts import TRAINING, UNSEEN, debian_faces, own_faces
from train_samples import Sampler

from onboard.cli.options import add_force, positive_int
from onboard.errors import InputError, OverflyError
from onboard.kernels import lenet_onnx
from onboard.kernels.lenet import CLASSES, CROP_SIZE, SCORES_PER_NAT, LenetJob, Weights, load_weights
from onboard.outputs import check_output, replacing
from onboard.screen.classifier import MERGED, SHAPES

BATCH = 128
TEST_CROPS = 30_000
CALIBRATION_CROPS = 8_000
# Crops and passes over them, for each use.
EFFORT = {"new": (500_000, 10), "retrain": (200_000, 2), "compare": (100_000, 3)}

Labelled = tuple[np.ndarray, np.ndarray]


def lenet300() -> nn.Sequential:
    hidden = [nn.Linear(CROP_SIZE**2, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(100, CLASSES))


def lenet5(first: int = 6, second: int = 16, third: int = 120, fourth: int = 84) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, first, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(first, second, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(second * 25, third), nn.ReLU(), nn.Linear(third, fourth), nn.ReLU(), nn.Linear(fourth, CLASSES)),
    )


def lenet5_plus() -> nn.Sequential:
    return lenet5(16, 48, 400, 200)


def weighted_layers(network: nn.Sequential) -> list[nn.Module]:
    return [layer for layer in network if isinstance(layer, nn.Conv2d | nn.Linear)]


def lenet5_from(weights: Weights) -> nn.Sequential:
    """A float network that computes what these weights do, with hidden outputs of a size that trains well."""
    network = lenet5()
    steps = [1 / 255, 1 / 64, 1 / 32, 1 / 16, 1 / 16, 1 / SCORES_PER_NAT]
    for index, (layer, whole) in enumerate(zip(weighted_layers(network), weights.layers, strict=True)):
        unit = steps[index + 1] / 2**whole.shift
        layer.weight.data = torch.tensor(whole.taps * (unit / steps[index])).float().reshape(layer.weight.shape)
        layer.bias.data = torch.tensor((whole.bias - 2**whole.shift / 2) * unit).float()
    return network


def as_input(crops: np.ndarray) -> torch.Tensor:
    return (torch.from_numpy(crops)[:, :, :, None] / 255).permute(0, 3, 1, 2)


def train(network: nn.Sequential, data: Labelled, epochs: int, rate: float) -> None:
    crops, labels = data
    network.to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.03, fused=True)
    steps = epochs * math.ceil(len(crops) / BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps + 1, pct_start=0.1)
    for epoch in range(epochs):
        total = 0.0
        for batch in torch.randperm(len(crops)).split(BATCH):
            rows = batch.numpy()
            loss = nn.functional.cross_entropy(network(as_input(crops[rows])), torch.from_numpy(labels[rows]))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            total += loss.item() * len(rows)
        print(f"pass {epoch + 1} of {epochs}: loss {total / len(crops):.4f}", file=sys.stderr, flush=True)


@torch.no_grad()
def logits(network: nn.Sequential, crops: np.ndarray) -> np.ndarray:
    return torch.cat([network(part) for part in as_input(crops).split(BATCH)]).numpy()


@torch.no_grad()
def to_int8(network: nn.Sequential, crops: np.ndarray) -> Weights:
    maps, peaks = as_input(crops), []
    for layer in network:
        maps = layer(maps)
        if layer in weighted_layers(network):
            peaks.append(maps.transpose(0, 1).flatten(1).amax(dim=1).numpy())
    return quantise([(layer.weight.numpy(), layer.bias.numpy()) for layer in weighted_layers(network)], peaks)


def report(name: str, scores: np.ndarray, labels: np.ndarray) -> None:
    read = scores.argmax(axis=1)
    is_digit = np.array([shape.isdigit() for shape in SHAPES])
    digits, characters = is_digit[labels], labels > MERGED
    shares = {
        "all right": read == labels,
        "characters right": (read == labels)[characters],
        "digits right": (read == labels)[digits],
        "digits read as another": ((read != labels) & is_digit[read])[digits],
        "others refused": (read <= MERGED)[~characters],
    }
    print(f"{name:32}", ", ".join(f"{what} {100 * hits.mean():.2f} %" for what, hits in shares.items()), flush=True)


def multiply_adds(network: nn.Sequential) -> int:
    maps, total = torch.zeros(1, 1, CROP_SIZE, CROP_SIZE), 0
    for layer in network:
        maps = layer(maps)
        total += maps.numel() * layer.weight[0].numel() if layer in weighted_layers(network) else 0
    return total


def compare(data: Labelled, tests: dict[str, Labelled], epochs: int) -> None:
    for name, build in (("LeNet300", lenet300), ("LeNet5", lenet5), ("LeNet5+", lenet5_plus)):
        network = build()
        train(network, data, epochs, 4e-3)
        print(f"{name}: {sum(map(torch.numel, network.parameters()))} parameters, {multiply_adds(network)} MACs")
        for what, (crops, labels) in tests.items():
            report(f"{name}, {what}", logits(network, crops), labels)


def make_model(data: Labelled, tests: dict[str, Labelled], epochs: int, start: Weights | None) -> Weights:
    network = lenet5_from(start) if start else lenet5()
    train(network, data, epochs, 6e-4 if start else 4e-3)
    weights = to_int8(network, data[0][:CALIBRATION_CROPS])
    for what, (crops, labels) in tests.items():
        if start:
            report(f"before, {what}", lenet_onnx.lenet(LenetJob(start, crops)), labels)
        report(f"float, {what}", logits(network, crops), labels)
    return weights


def prepare_folder(folder: Path, overwrite: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder} ({error.strerror}); choose another") from error
    for name in ("lenet5.npz", "lenet5.onnx"):
        check_output(folder / name, overwrite=overwrite)


def run(args: argparse.Namespace) -> None:
    own = own_faces(args.font)
    faces = debian_faces(TRAINING)
    test_faces = {"training fonts": faces, "unseen fonts": debian_faces(UNSEEN)} | ({"your fonts": own} if own else {})
    if args.output:
        prepare_folder(args.output, args.force)
    retrain = not args.compare and bool(own or args.refine)
    count, epochs = EFFORT["compare" if args.compare else "retrain" if retrain else "new"]
    count, epochs = args.crops or count, args.passes or epochs
    # A user's fonts make half of the crops. The rest keep the network from forgetting the others.
    mixed = faces + own * math.ceil(len(faces) / max(len(own), 1))
    data = Sampler(mixed, args.seed + 2 if retrain else args.seed).crops(
        count, crowded=retrain
    )  # seed + 1 is for tests
    tests = {what: Sampler(some, args.seed + 1).crops(min(TEST_CROPS, count)) for what, some in test_faces.items()}
    if args.compare:
        compare(data, tests, epochs)
        return
    weights = make_model(data, tests, epochs, load_weights() if retrain else None)
    with replacing(args.output / "lenet5.npz") as arrays, replacing(args.output / "lenet5.onnx") as graph:
        weights.save(arrays)
        write_onnx(weights, graph)
    for what, (crops, labels) in tests.items():
        report(f"int8, {what}", lenet_onnx.lenet(LenetJob(weights, crops)), labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    job = parser.add_mutually_exclusive_group(required=True)
    job.add_argument("-o", "--output", type=Path, metavar="DIR", help="the folder for the model")
    job.add_argument("--compare", action="store_true", help="train the three networks alike and print their accuracy")
    parser.add_argument("--font", type=Path, action="append", default=[], help="a font or a folder; may be repeated")
    parser.add_argument("--refine", action="store_true", help="go on from the shipped model, with no font of your own")
    parser.add_argument("--crops", type=positive_int, metavar="N", help="how many crops to draw")
    parser.add_argument("--passes", type=positive_int, metavar="N", help="how often to go over them")
    parser.add_argument("--seed", type=positive_int, default=1)
    add_force(parser)
    args = parser.parse_args()
    # One thread adds in one order, so a seed gives one model on a given machine.
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(1)
    torch.manual_seed(args.seed)
    try:
        run(args)
    except OverflyError as error:
        sys.exit(f"train_lenet: {error}")
    print(f"took {time.process_time():.0f} CPU seconds", file=sys.stderr)


if __name__ == "__main__":
    main()
