"""What the notebooks on time delays share: scores, and checks of the likelihood and the errors."""

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve

from lensh0.delays.model import Model


def dense_covariance(model: Model, parameters: np.ndarray, zero_points: bool = True) -> np.ndarray:
    """The covariance (n, n) of a model's points in mag², written out without the filter's terms."""
    data = model.data
    linear = {name: parameters[at] for name, at in model.at.items()}
    # Most parameters are sampled as their logarithms.
    value = {name: np.exp(values) for name, values in linear.items() if name != "delay"}
    time = data.time - linear["delay"][data.image] - np.append(0, linear["filter_lag"])[data.filter]
    lag = abs(np.subtract.outer(time, time))

    def same(labels: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        return np.equal.outer(labels, labels) * np.multiply.outer(factor, factor)

    def walk(slow: np.ndarray, fast: np.ndarray) -> np.ndarray:
        return (slow * np.exp(-lag / slow) - fast * np.exp(-lag / fast)) / (slow - fast)

    colour = np.append(1, value["filter_gain"])[data.filter]
    smoothing = value["quasar_smoothing"]
    quasar_rms = value["quasar_rms"] * value["gain"][data.image] * colour
    quasar = same(np.array(model.quasars)[data.image], quasar_rms)
    total = quasar * walk(value["quasar_timescale"] + 2 * smoothing, smoothing)
    microlensing = same(data.image, value["microlensing_rms"][data.image] * colour)
    total += microlensing * walk(
        value["microlensing_timescale"], value["microlensing_timescale"] / 2
    )
    red_noise = same(data.image, value["red_noise_rms"][data.image])
    total += red_noise * np.exp(-lag / value["red_noise_timescale"])
    if zero_points:
        total += same(data.zero_point)
    if data.seeing is not None:
        total += same(data.zero_point, 0.03 * data.seeing)
    typical = pd.Series(data.error).groupby(data.image).transform("median").to_numpy()
    by_setup = value["setup_noise_scale"][data.zero_point] if len(value["setup_noise_scale"]) else 1
    noise = np.hypot(by_setup * data.error, value["noise_floor"][data.image] * typical)
    shared = linear["shared_noise"].reshape(-1, data.n_images)[:, data.image]
    noise *= value["noise_scale"][data.image] / np.sqrt(1 + (shared**2).sum(axis=0))
    total += same(data.night, noise) * (shared.T @ shared)
    return total + np.diag(noise**2 + data.outlier_variance)


def dense_log_likelihood(model: Model, parameters: np.ndarray) -> float:
    """The log likelihood by a Cholesky factor of `dense_covariance`, in O(n³) operations.

    The zero points' variance of 1 mag² would round away the noise's last digits, so Woodbury's
    identity adds it afterwards.
    """
    values = model.data.value
    factor = cho_factor(dense_covariance(model, parameters, zero_points=False))
    design = np.eye(model.data.zero_point.max() + 1)[model.data.zero_point]
    inner = np.eye(design.shape[1]) + design.T @ cho_solve(factor, design)
    weights = cho_solve(factor, values)
    projected = design.T @ weights
    chi2 = values @ weights - projected @ np.linalg.solve(inner, projected)
    log_determinant = 2 * np.log(np.diag(factor[0])).sum() + np.linalg.slogdet(inner)[1]
    return -0.5 * float(chi2 + log_determinant + len(values) * np.log(2 * np.pi))


def scores(table: pd.DataFrame) -> dict[str, float]:
    """The scores of the Time Delay Challenge (Liao et al. 2015), and the intervals' coverage.

    `table` has the columns dt, dt_err, status and truth. All scores but `f` are of the `ok` rows.
    """
    ok = table[table["status"] == "ok"]
    pulls = (ok["dt"] - ok["truth"]) / ok["dt_err"]
    return {
        "n": len(table),
        "f": len(ok) / len(table),
        "chi2": (pulls**2).mean(),
        "P": (ok["dt_err"] / ok["truth"].abs()).mean(),
        "A": (ok["dt"] / ok["truth"] - 1).mean(),
        "coverage": (pulls.abs() < 1).mean(),
        "n_beyond_5": int((pulls.abs() > 5).sum()),
        "median_days": ok["dt_err"].median(),
    }
