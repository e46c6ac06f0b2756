"""What functions run against: the unpacked layer, the installed runtimes, and a backend."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from function import Deployment

REPOSITORY = Path(__file__).resolve().parents[2]
EXAMPLES = REPOSITORY / "examples"
PROBE = REPOSITORY / "scripts/lambda/probe"
TARGET = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target")
TOOLS = TARGET / "lambda-tools"
MEZZANINE_VARIABLES = {"SECRET_KEY": "only for local runs", "ALLOWED_HOSTS": "localhost,127.0.0.1"}


class Stage:
    def __init__(self, binary: Path | None, parts: list[str], store: Path | None = None) -> None:
        """`binary` is packed as it is; without one, a release is built."""
        self.scratch = tempfile.TemporaryDirectory(prefix="faasfs-lambda-")
        folder = Path(self.scratch.name)
        self.package, self.layer = folder / "package", folder / "layer"
        with subprocess.Popen([REPOSITORY / "scripts/lambda/install", TOOLS, *parts]) as install:
            source = ["--faasfs", str(binary)] if binary else []
            command = [str(REPOSITORY / "scripts/package"), *source, "--out", str(self.package)]
            packed = subprocess.run(command, stdout=subprocess.DEVNULL, check=False)
        if install.returncode or packed.returncode:
            raise SystemExit(1)
        self.layer.mkdir()
        self.layer.chmod(0o755)
        subprocess.run(["unzip", "-q", self.package / "faasfs-layer.zip", "-d", self.layer], check=True)
        self.faasfs = self.layer / "bin/faasfs"
        self.backend = Backend(self.faasfs, store or folder / "store", folder / "backend.log")

    def deploy(self, runtime: str, task: Path, volume: str, variables: dict[str, str], **more: Any) -> Deployment:
        ours = {"FAASFS_BACKEND": f"http://127.0.0.1:{self.backend.port}", "FAASFS_VOLUME": volume}
        return Deployment(runtime, task, TOOLS, self.layer, ours | variables, **more)

    def command(self, volume: str, *arguments: str) -> str:
        """Runs a subcommand of faasfs on `volume`, outside any function."""
        variables = {"PATH": "/usr/bin:/bin", "FAASFS_VOLUME": volume}
        variables["FAASFS_BACKEND"] = f"http://127.0.0.1:{self.backend.port}"
        command = [str(self.faasfs), *arguments]
        return subprocess.check_output(command, env=variables, stdin=subprocess.DEVNULL, text=True, timeout=60)

    def close(self) -> None:
        self.backend.close()
        self.scratch.cleanup()


class Backend:
    def __init__(self, faasfs: Path, store: Path, log: Path, *options: str) -> None:
        with log.open("wb") as output:
            command = [str(faasfs), "serve", "--store", str(store), "--listen", "127.0.0.1:0", *options]
            self.process = subprocess.Popen(command, env={}, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        give_up = time.monotonic() + 60
        while not (found := re.search(r"listening on \S*127\.0\.0\.1:(\d+)\s", log.read_text())):
            if self.process.poll() is not None or time.monotonic() > give_up:
                self.close()
                raise SystemExit(f"the backend did not start: {log.read_text()}")
            time.sleep(0.01)
        self.port = int(found[1])

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()
