"""The two figures that are diagrams: the pipeline, and the networks."""

from functools import partial
from itertools import pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch

from helpers import plots
from helpers.bnn.network import Network

_DATA, _STEP, _BLOCKS = "#dddddd", "#d6ebf8", "#fbe5b6"
_RESIDUAL = ("Ring", "Dense", "Stage 1", "Stage 2", "Stage 3", "Stage 4")
Stage = tuple[str, str, int]  # its residual blocks, the shape of its output, and its weights


def _join(ax: Any, boxes: dict[str, Any], links: str) -> None:
    for link in links.split():
        plots.arrow(ax, *(boxes[name] for name in link.split("-")))
    ax.axis("off")


def _flow_chart(ax: Any) -> None:
    steps = {
        "prior": (0.2, 0.94, "Prior on lenses", _STEP),
        "train": (0.2, 0.73, "Simulated\ntraining images", _STEP),
        "image": (0.74, 0.73, "Image of lens $k$", _DATA),
        "network": (0.2, 0.5, "Network: posterior\nof the mass model", _STEP),
        "fit": (0.74, 0.5, "Or a pixel fit:\na tighter posterior", _STEP),
        "delays": (0.11, 0.26, "Delays,\nredshifts", _DATA),
        "ddt": (0.5, 0.26, r"Likelihood of $D_{\Delta t}^{(k)}$", _STEP),
        "kappa": (0.89, 0.26, "Prior on\n" r"$\kappa_\mathrm{ext}$", _STEP),
        "h0": (0.5, 0.05, "Product over lenses: $H_0$", _STEP),
    }
    boxes = {name: plots.box(ax, *step) for name, step in steps.items()}
    links = "prior-train train-network image-network image-fit network-ddt fit-ddt"
    _join(ax, boxes, f"{links} delays-ddt kappa-ddt ddt-h0")


def _graph(ax: Any) -> None:
    nodes = {
        "h0": (0.12, 0.92, "$H_0$", "white"),
        "population": (0.7, 0.92, r"$\Omega_\mathrm{pop}$", "white"),
        "z": (0.34, 0.66, "$z$", _DATA),
        "ddt": (0.14, 0.44, r"$D_{\Delta t}$", "white"),
        "kappa": (0.44, 0.47, r"$\kappa_\mathrm{ext}$", "white"),
        "mass": (0.65, 0.54, r"$\xi_\mathrm{lens}$", "white"),
        "light": (0.87, 0.54, r"$\xi_\mathrm{light}$", "white"),
        "delays": (0.38, 0.18, r"$\Delta t$", _DATA),
        "image": (0.76, 0.22, "$d$", _DATA),
    }
    boxes = {name: plots.box(ax, *node, shape="circle,pad=0.4") for name, node in nodes.items()}
    boxes["matter"] = plots.box(ax, 0.3, 0.92, " ", "black", shape="circle,pad=-0.25")
    ax.text(0.33, 0.93, r"$\Omega_\mathrm{m}$", fontsize=8)
    links = "h0-ddt matter-ddt z-ddt population-mass population-light population-kappa ddt-delays"
    _join(ax, boxes, f"{links} kappa-delays mass-delays light-delays mass-image light-image")
    ax.add_patch(plt.Rectangle((0.03, 0.03), 0.95, 0.74, fill=False, color="black", linewidth=0.6))
    ax.text(0.96, 0.06, r"lens $k = 1 \ldots N$", ha="right", fontsize=8)


def draw_pipeline() -> plt.Figure:
    """Figure 1: a flow chart, and the probabilistic graph."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(plots.PAGE, 3.2), width_ratios=[1.15, 1])
    _flow_chart(left)
    _graph(right)
    return figure


def _stages(network: Network, parts: dict[str, Any], image: np.ndarray) -> dict[str, Stage]:
    """Pass an image (64, 64) through a network, and note what each of its `parts` gives."""
    rows = {}

    def note(name: str, module: Any, _inputs: object, output: torch.Tensor) -> None:
        blocks = f"{len(module)} residual\nblocks" if name in _RESIDUAL else ""
        weights = sum(parameter.numel() for parameter in module.parameters())
        rows[name] = (blocks, "×".join(map(str, output.shape[1:])), weights)

    hooks = [
        module.register_forward_hook(partial(note, name))
        for name, module in (parts | {"Head": network.head}).items()
    ]
    inputs = [torch.from_numpy(array) for array in network.body.prepare(image[None])[0]]
    with torch.no_grad():
        network(inputs)
    for hook in hooks:
        hook.remove()
    return {"Input": ("", "×".join(map(str, inputs[0].shape[1:])), 0), **rows}


def draw_architectures(compact: Network, paper: Network, image: np.ndarray) -> plt.Figure:
    """Figure 3: the stages of a compact network and of a ResNet101, as an image meets them."""
    names = ("Stem", "Ring", "Narrow", "Merge", "Dense")
    resnet = paper.body.get_submodule("resnet")
    small = {name: getattr(compact.body, name.lower()) for name in names}
    large = {"Stem": resnet.conv1} | {f"Stage {i}": getattr(resnet, f"layer{i}") for i in "1234"}
    diagrams = {
        "Compact ResNet, on the polar view (shipped)": _stages(compact, small, image),
        "ResNet101, on the pixels (the paper's)": _stages(paper, large, image),
    }
    figure, axes = plt.subplots(2, figsize=(plots.PAGE, 2.6))
    for ax, (title, rows) in zip(axes, diagrams.items(), strict=True):
        boxes = []
        for i, (name, (blocks, shape, weights)) in enumerate(rows.items()):
            lines = [rf"$\bf{{{name.replace(' ', '~')}}}$", blocks, shape]
            colour = _DATA
            if weights:
                lines.append(f"{weights / 1e3:,.0f}k weights")
                colour = _BLOCKS if name in _RESIDUAL else _STEP
            boxes.append(plots.box(ax, i, 0.5, "\n".join(filter(None, lines)), colour))
        for start, end in pairwise(boxes):
            plots.arrow(ax, start, end)
        ax.set(xlim=(-0.45, len(rows) - 0.5), title=title)
        ax.axis("off")
    return figure
