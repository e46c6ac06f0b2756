"""The bulk suite. Each row gets a new store and backend; with arguments, this is an instance."""

import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path
from subprocess import PIPE

MIB = 1 << 20
FILES_PER_FOLDER = 1000


def blocks(mebibytes):
    noise = random.Random(1).randbytes(MIB)
    return (b"%8d" % number + noise[8:] for number in range(mebibytes))


def write_large(top, mebibytes):
    with open(top / "large", "wb") as file:
        file.writelines(blocks(mebibytes))


def check_large(top, mebibytes):
    with open(top / "large", "rb") as file:
        assert all(file.read(MIB) == block for block in blocks(mebibytes))
        assert file.read() == b""


def small_file(top, number):
    return top / f"{number // FILES_PER_FOLDER}/{number}"


def write_small(top, files):
    for number in range(files):
        if number % FILES_PER_FOLDER == 0:
            small_file(top, number).parent.mkdir()
        small_file(top, number).write_bytes(b"%10d" % number)


def check_small(top, files):
    assert sum(len(os.listdir(folder)) for folder in top.iterdir()) == files
    for number in range(files):
        assert small_file(top, number).read_bytes() == b"%10d" % number


def work(step, kind, size, instances):
    for instance in instances:
        top = Path(os.environ["M"], instance)
        if step == "write":
            top.mkdir()
        globals()[f"{step}_{kind}"](top, int(size))
    if step == "write":
        # All have written before any commits.
        print(flush=True)
        sys.stdin.read()


def memory(process):
    """Anonymous and resident MiB, or zeros once it has ended."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    fields = dict(line.split(":", 1) for line in lines)
    return [int(fields.get(name, "0").split()[0]) // 1024 for name in ("RssAnon", "VmHWM")]


def row(title, kind, size, instances=1):
    def command(step, names):
        return ["faasfs", "run", "--retries=0", sys.executable, __file__, step, kind, str(size), *names]

    def watch(is_over):
        while True:
            for peak, process in zip(peaks, [writers[0], backend]):
                if process.poll() is None:
                    peak[:] = map(max, peak, memory(process))
            if is_over():
                return
            time.sleep(0.02)

    names, peaks, writers = list(map(str, range(instances))), [[0, 0], [0, 0]], []
    backend = subprocess.Popen(["faasfs", "serve"], stderr=PIPE)
    try:
        assert any(b"listening" in line for line in backend.stderr)
        started = time.monotonic()
        for name in names:
            writers.append(subprocess.Popen(command("write", [name]), stdin=PIPE, stdout=PIPE))
            os.set_blocking(writers[-1].stdout.fileno(), False)
        for writer in writers:
            watch(lambda: writer.stdout.read() is not None)
        for writer in writers:
            writer.stdin.close()
        watch(lambda: None not in [writer.poll() for writer in writers])
        seconds = time.monotonic() - started
        assert {writer.returncode for writer in writers} == {0}
        subprocess.run(command("check", names), check=True)
    finally:
        for process in [*writers, backend]:
            process.terminate()
            process.wait()
    shutil.rmtree(os.environ["FAASFS_STORE"])
    shown = ["%d; %d MiB" % tuple(peak) for peak in peaks]
    print(f"bulk: {title:32} {seconds:5.0f} s {shown[0]:>16} {shown[1]:>16}", flush=True)


def main():
    is_full = os.environ["SIZE"] == "full"
    large, files, each = (10240, 1_000_000, 64) if is_full else (32, 2000, 2)
    print(f"bulk: {'peak anonymous; resident':32} {'':7} {'an instance':>16} {'the backend':>16}")
    row(f"one file of {large} MiB", "large", large)
    row(f"{files} files of 10 bytes", "small", files)
    for instances in [8, 64] if is_full else [12]:
        row(f"{instances} commits of {each} MiB at once", "large", each, instances)


if len(sys.argv) > 1:
    work(*sys.argv[1:4], sys.argv[4:])
else:
    main()
