"""From the network's raw outputs to a mixture of Gaussians, and its negative log density."""

import math
from typing import NamedTuple

import torch
from torch.nn.functional import logsigmoid


class Gaussians(NamedTuple):
    """n mixtures of k Gaussians in p dimensions."""

    log_weights: torch.Tensor  # (n, k)
    means: torch.Tensor  # (n, k, p)
    factors: torch.Tensor  # (n, k, p, p), upper triangular U; the precision is U^T U


def output_size(p: int, components: int, rank: int | None) -> int:
    """Raw outputs for one or two Gaussians with a full covariance, or diagonal plus low rank."""
    off_diagonal = p * (p - 1) // 2 if rank is None else rank * p
    return components * (2 * p + off_diagonal) + components - 1


def unpack(raw: torch.Tensor, p: int, components: int, rank: int | None) -> Gaussians:
    """Read raw outputs (n, output_size). The first of two Gaussians has a weight below one half."""
    log_weights = torch.zeros_like(raw[:, :1])
    if components == 2:
        first = logsigmoid(raw[:, -1]) - math.log(2)
        log_weights = torch.stack([first, torch.log1p(-first.exp())], 1)
        raw = raw[:, :-1]
    raw = raw.reshape(len(raw), components, -1)
    means, rest = raw[..., :p], raw[..., 2 * p :]
    diagonal = raw[..., p : 2 * p].clamp(-12, 12).exp()
    if rank is None:
        unit = torch.eye(p, dtype=raw.dtype, device=raw.device).repeat(len(raw), components, 1, 1)
        rows, columns = torch.triu_indices(p, p, 1)
        unit[..., rows, columns] = rest
        return Gaussians(log_weights, means, diagonal[..., None] * unit)
    low = rest.unflatten(-1, (p, rank)).double()
    covariance = low @ low.mT + torch.diag_embed(diagonal.double() ** -2)
    root = torch.linalg.cholesky(covariance.flip(-1, -2)).flip(-1, -2)
    return Gaussians(log_weights, means, torch.linalg.inv(root).triu().to(raw.dtype))


def negative_log_density(mixture: Gaussians, targets: torch.Tensor, last: int = 0) -> torch.Tensor:
    """(n,) at targets (n, p). With `last`, that of the marginal of the last so many parameters."""
    factors = mixture.factors[..., -last:, -last:]
    z = (factors * (targets[:, None] - mixture.means)[..., None, -last:]).sum(-1)
    terms = factors.diagonal(dim1=-2, dim2=-1).log() - (z**2 + math.log(2 * math.pi)) / 2
    return -(mixture.log_weights + terms.sum(-1)).logsumexp(1)
