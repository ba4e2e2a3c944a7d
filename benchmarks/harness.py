"""Timing and printing, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax


def seconds(function: Callable[[], Any]) -> float:
    """The wall-clock time of one call, until its result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The least time of several calls, after one that may compile."""
    function()
    return min(seconds(function) for _ in range(repeats))


def best_in_turns(functions: dict[Any, Callable[[], Any]], rounds: int = 6) -> dict[Any, float]:
    """The least time of each. They take turns, so a slow spell of the machine hits them all."""
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, map(min, zip(*times, strict=True)), strict=True))


def print_machine() -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cpu = names[0] if names else platform.machine()
    print(f"{cpu}, {os.cpu_count()} cores; jax {jax.__version__} on {jax.devices()[0].device_kind}")


def print_table(title: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)
