"""The Muon optimiser (Jordan et al. 2024), in a precision that suits the hardware.

torch's own always multiplies in bfloat16. On a processor without it, that makes a step twenty
times slower than the rest of training.
"""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM = 0.93
_ITERATIONS = 4
_QUINTIC = 3.4445, -4.7750, 2.0315  # pushes every singular value in (0, 1] towards 1


def orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """The matrix with its larger singular values brought near 1, by Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    x = matrix / (matrix.norm() + 1e-7)
    for _ in range(_ITERATIONS):
        square = x @ x.T
        x = x.addmm(square.addmm(square, square, beta=cubic, alpha=quintic), x, beta=linear)
    return x


class Muon(torch.optim.Optimizer):
    """Nesterov momentum on matrices, with each step orthogonalised in `dtype`."""

    def __init__(
        self, matrices: Iterable[torch.Tensor], rate: float, decay: float, dtype: torch.dtype
    ) -> None:
        super().__init__(matrices, {"lr": rate})
        self.decay, self.dtype = decay, dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = orthogonalised(matrix.grad.lerp(momentum, _MOMENTUM).to(self.dtype))
            length = group["lr"] * max(1, len(matrix) / matrix.shape[1]) ** 0.5
            matrix.mul_(1 - group["lr"] * self.decay).sub_(direction, alpha=length)
