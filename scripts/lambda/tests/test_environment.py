"""Freezing, snapshots, /tmp, other layers, and settings."""

import os
import shutil
import signal
import socket
import subprocess

from tests.case import Case, code
from tests.relay import Relay


class Sandbox(Case):
    def test_it_denies_what_lambda_denies(self):
        facts = """
            import ctypes, errno, resource
            libc = ctypes.CDLL(None, use_errno=True)
            def outcome(*call):
                return errno.errorcode[ctypes.get_errno()] if libc.syscall(*call) < 0 else "allowed"
            calls = dict(prctl=[157, 3], ptrace=[101, 0], seccomp=[317, 9], unshare=[272, 0])
            places = "/", "/mnt", "/opt", "/tmp", "/usr", "/var/task"
            result = dict(
                user=os.getuid(),
                calls=list({outcome(*call) for call in calls.values()}),
                devices=[name for name in ("shm", "fuse", "null") if os.path.exists("/dev/" + name)],
                writable=[place for place in places if not os.statvfs(place).f_flag & os.ST_RDONLY],
                descriptors=resource.getrlimit(resource.RLIMIT_NOFILE),
            )
            """
        function = self.probe()
        found = self.response(function, facts)
        self.assertEqual(found.pop("user"), 993)
        self.assertEqual(
            found, {"calls": ["EPERM"], "devices": ["null"], "writable": ["/tmp"], "descriptors": [1024, 1024]}
        )

    def test_the_doctor_is_content_in_it(self):
        function = self.probe()
        function.deployment.variables |= {"AWS_LAMBDA_EXEC_WRAPPER": "/usr/bin/env"}
        examine = "import subprocess; result = subprocess.getstatusoutput('faasfs doctor')"
        status, report = self.response(function, examine)
        self.assertEqual(status, 0, report)


class Thawing(Case):
    def relay(self):
        relay = Relay(self.stage.backend.port)
        self.addCleanup(relay.close)
        return relay

    def test_dead_connections_are_replaced(self):
        relay = self.relay()
        function = self.probe(FAASFS_BACKEND=relay.url)
        counts = [self.response(function, "result = add()")]
        for kill in relay.cut, relay.silence:
            kill()
            counts.append(self.response(function, "result = add()", timeout=30))
        self.assertEqual((counts, len(relay.pairs)), ([1, 2, 3], 3))

    def test_a_snapshot_commits_the_start_up_and_a_clone_connects_afresh(self):
        init = """
            import snapshot_restore_py as hooks
            hooks.register_before_snapshot(add, "before")
            hooks.register_after_restore(lambda: hook("rival", add("after")))
            """
        relay, seen = self.relay(), []
        function = self.probe(init, snap_start=True, FAASFS_BACKEND=relay.url)
        function.while_snapshotted = lambda: (seen.append(self.stored("before")), relay.silence())
        # The conflict restarts the runtime, which must not ask Lambda for another snapshot.
        counts = self.rival(function, "echo 10 > after")
        self.assertEqual(self.response(function, "result = add()"), 1)
        self.assertEqual((seen, counts, self.stored("after"), len(relay.pairs)), (["1"], [1, 11], "11", 2))

    def test_a_failed_restore_aborts(self):
        init = "import snapshot_restore_py as hooks; hooks.register_after_restore(lambda: add() / 0)"
        self.assert_fails(self.probe(init, snap_start=True).start(), "init-error", "ZeroDivision")
        self.assertEqual(self.stored(), "absent")

    def test_what_a_killed_sandbox_left_in_tmp_does_no_harm(self):
        function = self.probe(FAASFS_RETRY="restart")
        self.response(function, "add(); os.mkfifo(M / 'fifo'); os.open(M / 'fifo', os.O_RDWR)")
        function.reset()
        leftovers = [path for path in function.tmp.rglob("*") if path.is_file()]
        self.assertIn("libfaasfs.so", [path.name for path in leftovers])
        for path in leftovers:
            os.truncate(path, path.stat().st_size // 2)
        self.assertEqual(self.response(function, "result = add(); os.open(M / 'fifo', os.O_RDWR)"), 2)
        self.assert_fails(function.invoke(code("os.system('rm -r /tmp/*'); 1 / 0")), "error", "ZeroDivision")
        self.assertEqual(self.response(function, "result = add()"), 3)

    def test_a_shutdown_reaches_the_runtime(self):
        function = self.probe("import signal; signal.signal(15, lambda *_: os._exit(add() + 40)); take()", "provided")
        self.assertIsNone(function.start())
        (launcher,) = function.launchers()
        function.signal(signal.SIGCONT)
        os.kill(launcher, signal.SIGTERM)
        self.assertEqual((function.running[0].wait(30), self.stored()), (41, "1"))


class OtherLayers(Case):
    def test_wrappers_chain_in_both_orders(self):
        inner = self.probe(FAASFS_NEXT_WRAPPER="/tmp/other wrapper")
        outer = self.probe(AWS_LAMBDA_EXEC_WRAPPER="/tmp/other wrapper")
        for count, (function, then) in enumerate([(inner, ""), (outer, "/opt/bin/faasfs-wrapper")], 1):
            wrapper = function.tmp / "other wrapper"
            wrapper.write_text(f'#!/bin/sh\nexport WRAPPED=yes LD_PRELOAD=libm.so.6\nexec {then} "$@"\n')
            wrapper.chmod(0o755)
            use = "result = [add(), os.environ['WRAPPED'], 'libm.so.6' in os.environ['LD_PRELOAD']]"
            self.assertEqual(self.response(function, use), [count, "yes", True])

    def test_a_wrapper_that_redirects_the_runtime_api_cannot_bypass_transactions(self):
        function = self.probe(AWS_LAMBDA_EXEC_WRAPPER="/tmp/note", FAASFS_NEXT_WRAPPER="/tmp/redirect")
        # As an extension's proxy would, the second leads to Lambda whatever it was given.
        for name, line in [
            ("note", 'REAL=$AWS_LAMBDA_RUNTIME_API exec /opt/bin/faasfs-wrapper "$@"'),
            ("redirect", 'AWS_LAMBDA_RUNTIME_API=$REAL exec "$@"'),
        ]:
            (function.tmp / name).write_text(f"#!/bin/bash\n{line}\n")
            (function.tmp / name).chmod(0o755)
        self.assertEqual(self.response(function, "result = add()"), 1)
        self.assertEqual(self.stored(), "1")

    def test_the_web_adapter_is_refused(self):
        function, layers = self.probe(), self.folder() / "opt"
        function.deployment.layer = shutil.copytree(function.deployment.layer, layers)
        (layers / "extensions").mkdir()
        (layers / "extensions/lambda-adapter").touch()
        self.assert_fails(function.start(), "init-error", "Runtime.FaasfsFailed", "Lambda Web Adapter")

    def test_lambdas_log_descriptor_reaches_every_runtime(self):
        with (self.folder() / "log").open("w+b") as log:
            function = self.probe(FAASFS_RETRY="restart", _LAMBDA_TELEMETRY_LOG_FD=str(log.fileno()))
            function.deployment.inherited = (log.fileno(),)
            for word in "first", "second":
                function.invoke(code(f"raise KeyError('{word}')"))
            log.seek(0)
            self.assertRegex(log.read(), b"(?s)first.*second")


class Settings(Case):
    def test_a_bad_setting_is_the_functions_init_error(self):
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            unreachable = f"127.0.0.1:{closed.getsockname()[1]}"
            for variables, cause in [
                ({"FAASFS_BACKEND": ""}, "FAASFS_BACKEND is not set"),
                ({"FAASFS_BACKEND": f"http://{unreachable}"}, unreachable),
                ({"FAASFS_TOKEN": "never-shown"}, "FAASFS_TOKEN"),
                ({"FAASFS_RETRY": "often"}, "FAASFS_RETRY: 'often' is not warm or restart"),
                ({"FAASFS_NEXT_WRAPPER": "/opt/typo"}, "cannot start the wrapper /opt/typo"),
                ({"FAASFS_MAX_STREAM": "1G"}, "is over 60M"),
                ({"FAASFS_CACHE_SIZE": "1G"}, "does not fit in the function's 512M"),
            ]:
                function = self.probe(**variables)
                result = function.start()
                self.assert_fails(result, "init-error", "Runtime.FaasfsFailed", cause)
                self.assertNotIn("never-shown", result.body.decode() + function.log())

    def test_three_variables_reach_a_backend_with_tls_and_tokens(self):
        folder = self.folder()
        store, key, certificate = folder / "store", folder / "key.pem", folder / "certificate.pem"
        issue = ["openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj", "/CN=test"]
        extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        subprocess.run([*issue, *extensions, "-keyout", key, "-out", certificate], capture_output=True, check=True)
        url = self.backend("--tls-cert", str(certificate), "--tls-key", str(key), store=store).replace("http", "https")

        def with_token(*rights):
            token = self.stage.command(self.volume, "token", "create", "--store", str(store), *rights).strip()
            # The last stands in for a certificate that the system already trusts.
            function = self.probe(FAASFS_BACKEND=url, FAASFS_TOKEN=token, SSL_CERT_FILE="/tmp/trusted.pem")
            (function.tmp / "trusted.pem").write_bytes(certificate.read_bytes())
            return function, token

        (writer, _), (reader, _), (stranger, token) = with_token(), with_token("--read-only"), with_token("--volume=x")
        self.assertEqual(self.response(writer, "result = add()"), 1)
        self.assertEqual(self.response(reader, "result = (M / 'n').read_text()"), "1")
        self.assert_fails(reader.invoke(code("add()")), "error", "Read-only file system")
        self.assert_fails(result := stranger.start(), "init-error", "token")
        self.assertNotIn(token, result.body.decode() + stranger.log())

    def test_the_default_cache_follows_the_memory_size(self):
        sizes = """
            maps = [line.split()[0].split("-") for line in open("/proc/self/maps") if "faasfs-cache" in line]
            result = sum(int(end, 16) - int(start, 16) for start, end in maps) >> 20
            """
        for memory in 128, 4096:
            cache = self.response(self.probe("add()", AWS_LAMBDA_FUNCTION_MEMORY_SIZE=str(memory)), sizes)
            self.assertTrue(memory / 16 <= cache <= memory / 8, (memory, cache))
