"""The paper's Rayleigh case in other tools: dR = (1 - R) dt + √(2R) dW from R = 2, in float32 Euler steps.

Each peer yields its candidate settings, as functions from a number of paths to the number of long fades among them.
"""

import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

START, STEPS, DT, LEVEL, LIMIT = 2.0, 100, 0.04, 0.25, 50
Counter = Callable[[int], int]


def _in_blocks(block: Callable[[int, int], Any], sizes: tuple[int, ...]) -> Iterator[Counter]:
    """Yield a counter for each size of block. `block` takes a size and a seed."""

    def count(size: int, paths: int) -> int:
        return sum(int(block(size, seed)) for seed in range(paths // size))

    return (functools.partial(count, size) for size in sizes)


def _drift(power: Any, kept: Any) -> Any:
    """For a solver that cannot clamp its state: the step from max(R, 0), as a drift."""
    return 1 - kept + (kept - power) / DT


def torchsde_settings() -> Iterator[Counter]:
    import torchsde

    class Power(torch.nn.Module):
        noise_type, sde_type = "diagonal", "ito"

        def f_and_g(self, _: torch.Tensor, power: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            kept = power.clamp(min=0)
            return _drift(power, kept), (2 * kept).sqrt()

    @torch.inference_mode()
    def block(hint: float | None, size: int, seed: int) -> torch.Tensor:
        # Times in float64 keep the steps on the slots.
        times = DT * torch.arange(STEPS, dtype=torch.float64)
        noise = torchsde.BrownianInterval(0.0, STEPS * DT, (size, 1), torch.float32, entropy=seed, dt=hint)
        power = torchsde.sdeint(Power(), torch.full((size, 1), START), times, noise, method="euler", dt=DT)
        return ((power < LEVEL).sum(0, dtype=torch.int16) > LIMIT).sum()

    for hint in (None, DT):
        yield from _in_blocks(functools.partial(block, hint), (2**15, 2**17))


def numpy_settings() -> Iterator[Counter]:
    def block(size: int, seed: int) -> int:
        random = np.random.Generator(np.random.SFC64(seed))
        power, count = np.full(size, START, np.float32), np.zeros(size, np.int16)
        for _ in range(STEPS - 1):
            noise = random.standard_normal(size, np.float32)
            noise *= np.sqrt(2 * DT * power)
            power = np.maximum((1 - DT) * power + DT + noise, 0)
            count += power < LEVEL
        return int((count > LIMIT).sum())

    return _in_blocks(block, (2**14, 2**16))


def numba_settings() -> Iterator[Counter]:
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def count_hits(paths: int) -> int:
        hits = 0
        for _path in numba.prange(paths):
            power, count = np.float32(START), 0
            for _ in range(STEPS - 1):
                noise = np.float32(np.random.standard_normal()) * np.sqrt(np.float32(2 * DT) * power)
                power = max(np.float32(1 - DT) * power + np.float32(DT) + noise, np.float32(0))
                count += power < LEVEL
            hits += count > LIMIT
        return hits

    yield count_hits


def jax_settings() -> Iterator[Counter]:
    import jax
    import jax.numpy as jnp

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def block(generator: str, size: int, seed: int) -> jax.Array:
        def step(carry: tuple[jax.Array, jax.Array], key: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
            power, count = carry
            power = jnp.maximum(
                power + (1 - power) * DT + jnp.sqrt(2 * DT * power) * jax.random.normal(key, (size,)), 0
            )
            return (power, count + (power < LEVEL)), None

        keys = jax.random.split(jax.random.key(seed, impl=generator), STEPS - 1)
        (_, count), _ = jax.lax.scan(step, (jnp.full(size, START), jnp.zeros(size, jnp.int32)), keys)
        return (count > LIMIT).sum()

    for generator in ("threefry2x32", "rbg"):
        yield from _in_blocks(functools.partial(block, generator), (2**15, 2**18))


def diffrax_settings() -> Iterator[Counter]:
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    def spread(_: Any, power: jax.Array, __: Any) -> Any:
        return lineax.DiagonalLinearOperator(jnp.sqrt(2 * jnp.maximum(power, 0)))

    @functools.partial(jax.jit, static_argnums=0)
    def block(size: int, seed: int) -> jax.Array:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda _, power, __: _drift(power, jnp.maximum(power, 0))),
            diffrax.ControlTerm(spread, diffrax.UnsafeBrownianPath((size,), jax.random.key(seed))),
        )
        times = DT * jnp.arange(STEPS)
        faded = diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            times[0],
            times[-1],
            None,
            jnp.full(size, START),
            max_steps=STEPS - 1,
            stepsize_controller=diffrax.StepTo(times),
            adjoint=diffrax.ForwardMode(),
            saveat=diffrax.SaveAt(steps=True, fn=lambda _, power, __: power < LEVEL),
        ).ys
        return (faded.sum(0) > LIMIT).sum()

    return _in_blocks(block, (2**15, 2**18))


def c_settings() -> Iterator[Counter]:
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/loop.so", Path(__file__).with_name("loop.c")
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
        compiler = os.environ.get("CC", "gcc")
        # Linked with -ffast-math, the library would flush denormals to zero in the whole process.
        subprocess.run([compiler, *flags, "-c", source, "-o", f"{library}.o"], check=True)
        subprocess.run([compiler, "-shared", "-fopenmp", f"{library}.o", "-o", library, "-lm"], check=True)
        count_hits = ctypes.CDLL(library).count_hits
    count_hits.restype = ctypes.c_int64
    count_hits.argtypes = [ctypes.c_int64, ctypes.c_int, *[ctypes.c_float] * 3, ctypes.c_int]
    yield lambda paths: count_hits(paths, STEPS, START, DT, LEVEL, LIMIT)


PEERS = {
    "diffrax": diffrax_settings,
    "torchsde": torchsde_settings,
    "NumPy loop": numpy_settings,
    "Numba, parallel": numba_settings,
    "JAX scan": jax_settings,
    "C loop": c_settings,
}
