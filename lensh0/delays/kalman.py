"""The exact likelihood of a Gaussian process made of exponential terms, in O(N) operations.

Points i and j have the covariance

    C_ij = noise_i δ_ij + Σ_k c_ik c_jk a_k exp(−r_k |t_i − t_j|),

where each point has a coefficient c for a few of the terms k. A term is a damped random walk, or
with the rate r = 0 a constant: a zero point, or the error that one night's points share. The Kalman
filter keeps a term in its state only from its first point to its last. It stores the prior
covariance of the state minus the present one, as Foreman-Mackey et al. (2017, AJ 154, 220) do, so
an amplitude a may be negative as long as the sum is a covariance.
"""

from typing import NamedTuple

import numpy as np

from helpers.compilation import compiled, vectorised

_RESCALE = 1e-40  # the decay at which a term's row is brought up to date, well before underflow


class Process(NamedTuple):
    """A Gaussian process at n points, each of which uses m of the k terms.

    Attributes:
        time: (n,), days, in any order.
        noise: (n,) the variance that no two points share.
        term, coefficient: (n, m) the terms of each point, all different, and their factors.
        amplitude, rate: (k,) each term's variance, and its rate of decay per day.
    """

    time: np.ndarray
    noise: np.ndarray
    term: np.ndarray
    coefficient: np.ndarray
    amplitude: np.ndarray
    rate: np.ndarray


class Schedule(NamedTuple):
    """The order in which the filter takes the points, and where it keeps their terms.

    Attributes:
        order: (n,) the points by time.
        slot: (k,) each term's place in the state.
        first: (k,) the step at which each term enters.
        size: (n,) the length of the state at each step.
    """

    order: np.ndarray
    slot: np.ndarray
    first: np.ndarray
    size: np.ndarray


@compiled
def _allocate(order: np.ndarray, term: np.ndarray, n_terms: int) -> tuple:
    """The `slot`, `first` and `size` of a Schedule. A new term takes the lowest free slot."""
    first, last = np.full(n_terms, -1), np.full(n_terms, -1)
    n, m = term.shape
    for step in range(n):
        for j in range(m):
            last[term[order[step], j]] = step
    slot = np.zeros(n_terms, np.uint32)
    size = np.empty(n, np.uint32)
    taken = np.zeros(n_terms + 1, np.bool_)
    lowest = top = 0  # no slot below `lowest` is free, and none from `top` on is taken
    for step in range(n):
        i = order[step]
        for j in range(m):
            k = term[i, j]
            if first[k] < 0:
                while taken[lowest]:
                    lowest += 1
                first[k] = step
                slot[k] = lowest
                taken[lowest] = True
                top = max(top, lowest + 1)
        size[step] = top
        for j in range(m):
            k = term[i, j]
            if last[k] == step:
                taken[slot[k]] = False
                lowest = min(lowest, np.int64(slot[k]))  # type: ignore[assignment]
        while top > 0 and not taken[top - 1]:
            top -= 1
    return slot, first, size


def schedule(process: Process) -> Schedule:
    """The filter's schedule, which depends only on the times and on which terms the points use."""
    order = np.argsort(process.time, kind="stable")
    return Schedule(order, *_allocate(order, process.term, len(process.rate)))


@vectorised
def _filter(process: Process, plan: Schedule, values: np.ndarray, gains: np.ndarray) -> tuple:
    """The innovations and their variances, by step. `gains` is filled unless it has no rows.

    Two things save passes over the matrix. Each term's decay is gathered in `scale`, and the
    updates of four steps wait in `recent` to be added together.
    """
    time, noise, term, coefficient, amplitude, rate = process
    order, slot, first, size = plan
    m = term.shape[1]
    room = (np.int64(size.max()) + 7) // 8 * 8  # whole vectors of eight
    explained = np.zeros((room, room))  # the state's prior covariance minus its present one
    recent = np.zeros((4, room))
    mean, gain = np.zeros(room), np.zeros(room)
    scale = np.ones(room)
    seen = np.zeros(room)  # the time of each term's last point
    innovation, variance = np.empty(len(order)), np.empty(len(order))
    slots, factors = np.empty(m, np.uint32), np.empty(m)
    for step, i in enumerate(order):
        n = np.uint64((size[step] + 7) // 8 * 8)
        residual = values[i]
        w0 = w1 = w2 = 0.0
        for j in range(m):
            k = term[i, j]
            s = slots[j] = slot[k]
            if first[k] == step:
                scale[s] = 0.0
            elif rate[k] > 0:
                scale[s] *= np.exp(rate[k] * (seen[s] - time[i]))
            seen[s] = time[i]
            if scale[s] < _RESCALE:
                decay = scale[s] if scale[s] > _RESCALE**2 else 0.0
                scale[s] = 1.0
                mean[s] *= decay
                for a in range(4):
                    recent[a, s] *= decay
                for b in range(n):
                    explained[s, b] *= decay
                for b in range(n):
                    explained[b, s] *= decay
            c = factors[j] = coefficient[i, j] * scale[s]
            residual -= c * mean[s]
            w0 += c * recent[0, s]
            w1 += c * recent[1, s]
            w2 += c * recent[2, s]
        for b in range(n):
            gain[b] = -(w0 * recent[0, b] + w1 * recent[1, b] + w2 * recent[2, b])
        for j in range(m):
            s, c = slots[j], factors[j]
            for b in range(n):
                gain[b] -= c * explained[s, b]
        total = noise[i]
        for j in range(m):
            s = slots[j]
            gain[s] += coefficient[i, j] * amplitude[term[i, j]] / scale[s]
            total += factors[j] * gain[s]
        innovation[step], variance[step] = residual, total
        root = 1 / np.sqrt(total)
        pull = residual / total
        row = np.uint64(step % 4)
        for b in range(n):
            mean[b] += pull * gain[b]
            recent[row, b] = root * gain[b]
        if len(gains):
            for b in range(size[step]):
                gains[step, b] = gain[b] * scale[b] / total
        if row == 3:
            for a in range(size[step]):
                w0, w1, w2, w3 = recent[0, a], recent[1, a], recent[2, a], recent[3, a]
                for b in range(n):
                    explained[a, b] += (
                        w0 * recent[0, b] + w1 * recent[1, b] + w2 * recent[2, b]
                    ) + w3 * recent[3, b]
            recent[:] = 0.0
    return innovation, variance


def innovations(
    process: Process, values: np.ndarray, plan: Schedule | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each value minus its prediction from the earlier ones, and its variance: (n,), by time."""
    return _filter(process, plan or schedule(process), values, np.empty((0, 0)))


def log_density(innovation: np.ndarray, variance: np.ndarray) -> float:
    """The log likelihood that the innovations give; −inf where rounding has spoilt them."""
    if not variance.min() > 0:
        return -np.inf
    total = innovation @ (innovation / variance) + np.log(variance).sum()
    return -0.5 * float(total + len(variance) * np.log(2 * np.pi)) if total < np.inf else -np.inf


@vectorised
def _backwards(
    process: Process, plan: Schedule, gains: np.ndarray, pulls: np.ndarray, precisions: np.ndarray
) -> tuple:
    """The smoother's pass from the last step to the first, which gives the results of `solve`."""
    time, _, term, coefficient, _, rate = process
    order, slot, first, size = plan
    room, m = gains.shape[1], term.shape[1]
    weights, diagonal = np.empty(len(order)), np.empty(len(order))
    score, information, product = np.zeros(room), np.zeros((room, room)), np.zeros(room)
    seen, decays = np.zeros(room), np.zeros(term.shape)
    for step, i in enumerate(order):
        for j, k in enumerate(term[i]):
            if first[k] != step:
                decays[i, j] = np.exp(rate[k] * (seen[slot[k]] - time[i]))
            seen[slot[k]] = time[i]
    for step in range(len(order) - 1, -1, -1):
        i, n = order[step], size[step]
        weight, precision = pulls[step], precisions[step]
        for a in range(n):
            total = 0.0
            for b in range(n):
                total += information[a, b] * gains[step, b]
            product[a] = total
            weight -= gains[step, a] * score[a]
            precision += gains[step, a] * total
        weights[i], diagonal[i] = weight, precision
        for j in range(m):
            product[slot[term[i, j]]] -= 0.5 * precision * coefficient[i, j]
        for j in range(m):
            s, c = slot[term[i, j]], coefficient[i, j]
            score[s] += c * weight
            for b in range(n):
                information[s, b] -= c * product[b]
                information[b, s] -= c * product[b]
        for j in range(m):
            s = slot[term[i, j]]
            score[s] *= decays[i, j]
            for b in range(n):
                information[s, b] *= decays[i, j]
                information[b, s] *= decays[i, j]
    return weights, diagonal


def solve(process: Process, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C⁻¹ values, and the diagonal of C⁻¹, each (n,), by the smoother of de Jong (1989).

    Their ratio is each value minus its prediction from all the others, and the diagonal is the
    inverse of that residual's variance.
    """
    plan = schedule(process)
    gains = np.zeros((len(values), plan.size.max()))
    innovation, variance = _filter(process, plan, values, gains)
    return _backwards(process, plan, gains, innovation / variance, 1 / variance)


@compiled
def _decaying_sum(time: np.ndarray, weight: np.ndarray, rate: float) -> np.ndarray:
    """Σ_j weight_j exp(−rate |t_i − t_j|) at each of the sorted times."""
    before, after = weight.copy(), weight.copy()
    for i in range(1, len(time)):
        before[i] += before[i - 1] * np.exp(rate * (time[i - 1] - time[i]))
        after[-i - 1] += after[-i] * np.exp(rate * (time[-i - 1] - time[-i]))
    return before + after - weight


def conditional_means(process: Process, weights: np.ndarray) -> np.ndarray:
    """The posterior mean of each term of each point, (n, m), before its coefficient.

    `weights` is C⁻¹ values, from `solve`.
    """
    weighted = process.coefficient * weights[:, None]
    means = np.bincount(process.term.ravel(), weighted.ravel())[process.term]
    order = np.argsort(process.time, kind="stable")
    for k in np.flatnonzero(process.rate):
        steps, columns = np.nonzero(process.term[order] == k)
        at = order[steps], columns
        means[at] = _decaying_sum(process.time[at[0]], weighted[at], process.rate[k])
    return means * process.amplitude[process.term]
