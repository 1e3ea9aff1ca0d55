"""Run the benchmarks and print one Markdown table for each topic, after the hardware."""

import argparse
import importlib
import os
import pkgutil
import platform
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.harness import Row

HERE = Path(__file__).parent


def topics() -> list[str]:
    """The modules of this folder that define `run`."""
    names = [module.name for module in pkgutil.iter_modules([str(HERE)])]
    return [name for name in names if "\ndef run(" in (HERE / f"{name}.py").read_text("utf-8")]


def hardware() -> str:
    """The processor, memory and library versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "numba", "xarray", "dask")
    )
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}. "
        f"Python {platform.python_version()}, {libraries}."
    )


def amount(value: float, unit: str) -> str:
    """A time or a size, to three figures."""
    if unit == "B":
        return f"{value / 1e6:.0f} MB"
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def line(row: Row) -> str:
    """One row of a table."""
    ratio = f"{row.ratio:.3g}× faster" if row.faster else f"{row.ratio:.3g}×"
    target = "" if row.target is None else f"{'≥' if row.faster else '≤'} {row.target:g}×"
    cells = [row.case, amount(row.ours, row.unit), row.peer_name, amount(row.peer, row.unit)]
    return f"| {' | '.join(cells)} | {ratio} | {target}{'' if row.met else ', missed'} |"


def main() -> None:
    """Run the topics named on the command line, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"any of {', '.join(topics())}")
    chosen = parser.parse_args().topics or topics()
    if unknown := set(chosen) - set(topics()):
        parser.error(f"no topic {', '.join(unknown)}; choose from {', '.join(topics())}")
    print(hardware())
    for topic in chosen:
        module = importlib.import_module(f"benchmarks.{topic}")
        print(f"\n### {(module.__doc__ or topic).splitlines()[0].rstrip('.')}\n")
        print("| case | xlscale | beside | which takes | ratio | target |")
        print("|---|--:|---|--:|--:|---|")
        for row in module.run():
            print(line(row), flush=True)


if __name__ == "__main__":
    main()
