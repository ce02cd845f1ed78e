"""Matrix-free deblurring beside PyProximal's primal-dual solver, to an excess of 1e-4.

    python -m benchmarks.deblurring [wide narrow] [--side 256] [--runs 3] [--cap 120]

It needs scikit-image and PyProximal. The objectives are those of benchopt's TV-2D benchmark: TV or
isotropic TV at λ = 0.02, under squared error or Huber's loss with δ = 0.9. "wide" is its blur, of
8 pixels on grey levels up to 255, with one more tap so that the kernel is symmetric. "narrow" is a
blur of 2 pixels on levels up to 1. Both solvers get the same operator, which convolves by FFT.

Times are CPU seconds to the first iterate within 1e-4 of the least objective that we find. Ours
include compiling the model and judging its steps. PyProximal's leave out evaluating the objective.
It is run with equal step sizes, and at the best of several ratios of them, which it gets for free.
"""

from __future__ import annotations

import argparse
import contextlib
import statistics
import time
import warnings
from itertools import product
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import tvmodel as tv

BLURS = {"wide": (41, 8.0, 255.0, 0.3), "narrow": (27, 2.0, 1.0, 0.02)}
"""The kernel's taps and standard deviation, the brightest level, and the noise."""

RATIOS = {"wide": (100, 300, 1000), "narrow": (0.3, 3)}
LAM, DELTA, EXCESS = 0.02, 0.9, 1e-4


class _Enough(Exception):
    pass


def blurred(name: str, side: int) -> tuple[LinearOperator, np.ndarray]:
    """The blur, and a photograph under it with noise."""
    from skimage import data, transform

    taps, spread, brightest, noise = BLURS[name]
    bell = np.exp(-(((np.arange(taps) - taps // 2) / spread) ** 2) / 2)
    padded, kept = (
        (fft.next_fast_len(side + taps - 1, True),) * 2,
        slice(taps // 2, taps // 2 + side),
    )
    kernel = fft.rfft2(np.outer(bell, bell) / bell.sum() ** 2, padded)

    def blur(u: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(u.reshape(side, side), padded) * kernel, padded)[
            kept, kept
        ].ravel()

    values = blur(brightest * transform.resize(data.camera(), (side, side)))
    values += np.random.default_rng(0).normal(0, noise, side * side)
    return LinearOperator((side * side,) * 2, blur, blur, dtype=float), values.reshape(side, side)


def ours(operator: Any, values: np.ndarray, isotropic: bool, huber: bool, **options: Any) -> Any:
    """The solution, and the seconds and objective of each of its steps."""
    started, steps = time.process_time(), []
    terms = tv.ordinal("row", range(len(values))) @ tv.ordinal("column", range(len(values)))
    model = tv.Model(
        terms,
        penalty=tv.IsotropicTV() if isotropic else tv.TV(0),
        loss=tv.Huber(DELTA) if huber else tv.Squared(),
        weights="equal",
        intercept=False,
    )
    problem = model.compile(tv.measurements(values, operator))
    solution = problem.solve(
        LAM,
        callback=lambda row: steps.append((time.process_time() - started, row.objective)),
        **options,
    )
    return solution, np.array(steps)


def theirs(
    operator: Any,
    values: np.ndarray,
    isotropic: bool,
    huber: bool,
    ratio: float,
    aim: float,
    cap: float,
) -> float:
    """PyProximal's seconds to an objective of `aim`; infinite if that takes over `cap`."""
    import pylops
    import pyproximal

    size, y = values.size, values.ravel()
    gradient = pylops.Gradient(values.shape, kind="forward")
    stacked = pylops.VStack([pylops.aslinearoperator(operator), gradient])
    loss = _data_fit(y, huber)
    penalty = pyproximal.L21(2, sigma=LAM) if isotropic else pyproximal.L1(sigma=LAM)
    both = pyproximal.VStack([loss, penalty], nn=[size, 2 * size])
    clock = {"spent": 0.0, "since": time.process_time(), "count": 0}

    def watch(x: np.ndarray) -> None:
        clock["count"] += 1
        if clock["count"] % 10 == 0:
            clock["spent"] += time.process_time() - clock["since"]
            if clock["spent"] > cap or both(stacked @ x) <= aim:
                raise _Enough
            clock["since"] = time.process_time()

    step = 0.99 / 3  # the stacked operator's norm is below 3
    with contextlib.suppress(_Enough):
        pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(),
            both,
            stacked,
            y,
            step * ratio,
            step / ratio,
            niter=10**6,
            callback=watch,
        )
    return clock["spent"] if clock["spent"] <= cap else np.inf


def _data_fit(y: np.ndarray, huber: bool) -> Any:
    """PyProximal's own Huber function takes no data, so this one is written out."""
    import pyproximal

    class Huber(pyproximal.ProxOperator):
        def __call__(self, x: np.ndarray) -> float:
            return float(tv.Huber(DELTA).value(y, x).sum())

        def proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
            return ((x - tau * y) / (1 + tau)).clip(-DELTA, DELTA)

    return Huber() if huber else pyproximal.L2(b=y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("blurs", nargs="*", default=list(BLURS))
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--cap", type=float, default=120)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tv.TVModelWarning)
    print("| Blur | Penalty | Loss | Time | Equal steps | Tuned steps | At the defaults |")
    for name, isotropic, huber in product(options.blurs, (False, True), (False, True)):
        case = *blurred(name, options.side), isotropic, huber
        ours(*case, max_iterations=10)  # this loads the compiled code
        runs = [ours(*case) for _ in range(options.runs)]
        (solution, steps), best = (
            runs[0],
            ours(*case, gap_tolerance=1e-6, time_limit=options.cap / 2),
        )
        aim = best[0].objective * (1 + EXCESS)
        own = statistics.median(s[np.argmax(s[:, 1] <= aim), 0] for _, s in runs)
        equal = tuned = theirs(*case, 1.0, aim, options.cap)
        for ratio in RATIOS[name]:
            tuned = min(tuned, theirs(*case, ratio, aim, min(tuned, options.cap)))
        ratios = [
            f"{t / own:.1f}" if t < np.inf else f"over {options.cap / own:.0f}"
            for t in (equal, tuned)
        ]
        excess = solution.objective / best[0].objective - 1
        print(
            f"| {name} | {'isotropic' * isotropic or 'TV'} | {'Huber' * huber or 'squared'} | "
            f"{own:.2g} s | {' | '.join(ratios)} | {steps[-1, 0]:.2g} s, excess {excess:.0e}, "
            f"gap {solution.gap:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
