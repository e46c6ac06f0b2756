"""What the tests share. Each has a volume of its own."""

import tempfile
import unittest
import uuid
from pathlib import Path
from textwrap import dedent

from function import Function, request
from stage import PROBE, Backend, Stage


def code(text, **headers):
    """A request that makes the probe run `text`, and respond with its `result`."""
    return request({"code": dedent(text)}, **headers)


class Case(unittest.TestCase):
    stage: Stage
    is_full = False

    def setUp(self):
        self.volume = uuid.uuid4().hex
        self.functions, self.logs = [], []
        self.addCleanup(self.close_functions)

    def close_functions(self):
        refusals = [refusal for function in self.functions for refusal in function.refusals]
        for function in self.functions:
            self.logs.append(function.log())
            function.close()
        self.assertEqual(refusals, [], "the Runtime API refused these calls")

    def deploy(self, runtime, task: Path, variables=None, **more):
        function = Function(self.stage.deploy(runtime, task, self.volume, variables or {}, **more))
        self.functions.append(function)
        return function

    def probe(self, init="", runtime="python", snap_start=False, **variables):
        return self.deploy(runtime, PROBE, {"PROBE_INIT": dedent(init)} | variables, snap_start=snap_start)

    def folder(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="faasfs-lambda-")))
        folder.chmod(0o755)
        return folder

    def backend(self, *options, store=None):
        """Starts a backend for this test alone, and returns its URL."""
        folder = self.folder()
        backend = Backend(self.stage.faasfs, store or folder / "store", folder / "log", *options)
        self.addCleanup(backend.close)
        # Asked to stop, it would wait for the frozen functions.
        self.addCleanup(backend.process.kill)
        return f"http://127.0.0.1:{backend.port}"

    def shell(self, script, *options):
        """Runs `script` on the mount, as a transaction of another instance."""
        return self.stage.command(self.volume, "run", *options, "--", "sh", "-ec", f"cd /mnt/faasfs; {script}").strip()

    def stored(self, name="n"):
        return self.shell(f"if [ -e {name} ]; then cat {name}; else echo absent; fi")

    def rival(self, function, script, times=1):
        """Makes `hook("rival", value)` commit `script` the first `times`. Returns the values passed."""
        seen = []

        def hook(value):
            seen.append(value)
            if len(seen) <= times:
                self.shell(script)

        function.hooks["rival"] = hook
        return seen

    def response(self, function, sent, **more):
        result = function.invoke(code(sent) if isinstance(sent, str) else sent, **more)
        self.assertEqual(result.kind, "response", result.body[:2000])
        return result.json()

    def assert_fails(self, result, kind, *words):
        self.assertEqual(result.kind, kind, result.body[:2000])
        for word in words:
            self.assertIn(word, result.body.decode())
