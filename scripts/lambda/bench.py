"""Measures what the Lambda layer costs, against the same function without it on a local disk."""

import argparse
import contextlib
import os
import re
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from function import Function, request
from runtime_api import Request
from stage import EXAMPLES, MEZZANINE_VARIABLES, PROBE, Stage
from web import page, web_request

SMALLEST_CACHE = "256K"
MOUNT = "/mnt/faasfs"
LOCAL = "/tmp"


class Bench:
    def __init__(self, stage: Stage, scale: float) -> None:
        self.stage = stage
        self.scale = scale

    @contextlib.contextmanager
    def pair(self, runtime: str, task: Path, variables: dict[str, str], handler: str) -> Iterator[list[Function]]:
        """The function without the layer, and with it."""
        bare = self.stage.deploy(runtime, task, task.name, variables | {"FAASFS_MOUNT": LOCAL}, handler=handler)
        bare.layer = None
        layered = self.stage.deploy(runtime, task, task.name, variables | {"FAASFS_MOUNT": MOUNT}, handler=handler)
        with contextlib.closing(Function(bare)) as first, contextlib.closing(Function(layered)) as second:
            yield [first, second]

    def medians(self, functions: list[Function], count: int, measure: Callable[[Function], float]) -> list[float]:
        """The two take turns, so that a slow spell of the machine falls on both."""
        rounds = [[measure(function) for function in functions] for _ in range(max(3, int(count * self.scale)))]
        return [statistics.median(side) for side in zip(*rounds, strict=True)]

    def cold_start(self, runtime: str) -> None:
        rounds = []
        for _ in range(max(3, int(21 * self.scale))):
            # Each has an empty /tmp, as a new sandbox does.
            with self.pair(runtime, PROBE, {}, "reader.handler") as functions:
                for function in functions:
                    succeed(function, request({"write": "x"}))
                rounds.append([function.start_seconds * 1000 for function in functions])
        added(f"cold start, {runtime}", [statistics.median(side) for side in zip(*rounds, strict=True)], 50, "ms")

    def warm(self, runtime: str) -> None:
        text = "x" * 1024

        def read(function: Function) -> float:
            if succeed(function, request({})) != f'"{text}"'.encode():
                raise SystemExit("the function read the wrong bytes")
            return function.busy_seconds * 1000

        with self.pair(runtime, PROBE, {"FAASFS_CACHE_SIZE": SMALLEST_CACHE}, "reader.handler") as functions:
            for function in functions:
                function.freezes = False
                succeed(function, request({"write": text}))
            added(f"warm read-only invocation, {runtime}", self.medians(functions, 3000, read), 1, "ms")
            added(f"memory with the smallest cache, {runtime}", list(map(resident_mebibytes, functions)), 32, "MiB")

    def smallest_function(self) -> None:
        """Fills the default cache of a function with 128 MB."""
        self.stage.command("probe", "run", "--", "sh", "-c", f"head -c 256M /dev/urandom > {MOUNT}/large")
        variables = {"AWS_LAMBDA_FUNCTION_MEMORY_SIZE": "128"}
        with contextlib.closing(Function(self.stage.deploy("python", PROBE, "probe", variables))) as function:
            succeed(function, request({"code": "f = open(M / 'large', 'rb')\nwhile f.read(65536): pass"}))
            used = resident_mebibytes(function)
        row("memory of a 128 MB function after reading 256 MiB", "", f"{used:.1f} MiB", "", "128 MB", used <= 122)

    def mezzanine(self) -> None:
        def home(function: Function) -> float:
            if page(function.invoke(web_request("GET", "/"))).status != 200:
                raise SystemExit(f"the home page failed:\n{function.log()}")
            return function.busy_seconds * 1000

        with self.pair("python", EXAMPLES / "mezzanine", MEZZANINE_VARIABLES, "handler.handler") as functions:
            for function in functions:
                function.freezes = False
                succeed(function, request({"set_up": {"admin_password": "unused"}}))
            bare, layered = self.medians(functions, 500, home)
        ratio = layered / bare
        row("Mezzanine's home page", f"{bare:.2f} ms", f"{layered:.2f} ms", f"{ratio:.2f} x", "1.1 x", ratio <= 1.1)

    def size(self) -> None:
        megabytes = (self.stage.package / "faasfs-layer.zip").stat().st_size / 1e6
        row("the zip", "", f"{megabytes:.1f} MB", "", "10 MB", megabytes <= 10)


def succeed(function: Function, sent: Request) -> bytes:
    if (result := function.invoke(sent)).kind != "response":
        raise SystemExit(f"{result.kind}: {result.body!r}\n{function.log()}")
    return result.body


def resident_mebibytes(function: Function) -> float:
    """Of all the sandbox's processes. A page that several map counts once if it is shared memory, else for each."""
    kibibytes = 0
    for pid in function.processes():
        rollup = Path(f"/proc/{pid}/smaps_rollup").read_text() + Path(f"/proc/{pid}/status").read_text()
        kibibytes += sum(map(int, re.findall(r"^(?:RssAnon|RssFile|Pss_Shmem):\s*(\d+)", rollup, re.MULTILINE)))
    return kibibytes / 1024


def added(name: str, sides: list[float], target: float, unit: str) -> None:
    bare, layered = sides
    cells = (f"{bare:.2f} {unit}", f"{layered:.2f} {unit}", f"{layered - bare:+.2f} {unit}", f"+{target} {unit}")
    row(name, *cells, layered - bare <= target)


def row(name: str, bare: str, layered: str, cost: str, target: str, is_met: bool) -> None:
    print(f"| {name} | {bare} | {layered} | {cost} | {target}{'' if is_met else ', missed'} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/bench-lambda", description=__doc__)
    parser.add_argument("--faasfs", type=Path, metavar="BINARY", help="use this instead of a release build")
    parser.add_argument("--quick", action="store_true", help="a tenth of the samples")
    options = parser.parse_args()
    if os.geteuid() != 0:
        parser.error("the sandbox needs root")
    with contextlib.closing(Stage(options.faasfs, ["sandbox", "python", "node", "mezzanine"])) as stage:
        bench = Bench(stage, 0.1 if options.quick else 1)
        print("| | Without the layer | With it | Cost | Target |\n|---|---|---|---|---|")
        for runtime in "python", "node":
            bench.cold_start(runtime)
            bench.warm(runtime)
        bench.smallest_function()
        bench.mezzanine()
        bench.size()


if __name__ == "__main__":
    main()
