"""What commits, what aborts, and what is tried again."""

import time

from runtime_api import MAX_RESPONSE_BYTES

from tests.case import Case, code

RACE = "result = add(); hook('rival', os.getpid())"
PID = "result = os.getpid()"


class Outcomes(Case):
    def test_a_response_is_committed_before_it_is_forwarded_and_not_sooner(self):
        function, seen = self.probe(), []
        function.hooks["look"] = lambda _: seen.append(self.stored())
        function.takes_response = lambda: not seen.append(self.stored())
        self.assertEqual(self.response(function, "result = add(); hook('look')"), 1)
        self.assertEqual(seen, ["absent", "1"])

    def test_an_error_aborts_and_the_runtime_stays_warm(self):
        function = self.probe()
        pid = self.response(function, PID)
        # The trace goes into a header, so this one is close to the longest that Python sends.
        result = function.invoke(code("add(); raise ValueError('x' * 1_000_000)"))
        self.assert_fails(result, "error", "ValueError")
        self.assertGreater(len(result.headers["Lambda-Runtime-Function-Xray-Error-Cause"]), 1_000_000)
        self.assertEqual(self.response(function, "result = [add(), os.getpid()]"), [1, pid])

    def test_a_file_left_open_by_a_failed_handler_is_never_flushed(self):
        self.shell("echo kept > log")
        function = self.probe("def fail():\n log = open(M / 'log', 'a'); log.write('lost'); raise ValueError")
        self.assert_fails(function.invoke(code("fail()")), "error", "ValueError")
        self.response(function, "import gc; gc.collect()")
        self.assertEqual(self.stored("log"), "kept")

    def test_a_crash_aborts_and_lambda_sees_the_status(self):
        function = self.probe()
        self.assert_fails(function.invoke(code("add(); os._exit(7)")), "exit", "7")
        self.assert_fails(function.invoke(code("add(); os._exit(0)")), "exit", "0")
        self.assertEqual(self.response(function, "result = add()"), 1)

    def test_a_passed_deadline_aborts_and_the_handler_writes_no_more(self):
        function = self.probe()
        self.assert_fails(function.invoke(code("while True: add()"), timeout=0.3), "error", "FaasfsTimedOut")
        self.assert_fails(function.invoke(code("add()"), timeout=-1), "error", "FaasfsTimedOut")
        self.assertEqual(self.response(function, "result = add()"), 1)

    def test_only_a_response_that_lambda_would_take_commits(self):
        function = self.probe()
        largest = code(f"add(); result = b'x' * {MAX_RESPONSE_BYTES}")
        for _ in "first", "stored":
            self.assertEqual(function.invoke(largest).body, b"x" * MAX_RESPONSE_BYTES)
        result = function.invoke(code(f"add(); result = b'x' * {MAX_RESPONSE_BYTES + 1}"))
        self.assert_fails(result, "error", "Function.ResponseSizeTooLarge")
        self.assertEqual(self.stored(), "1")

    def test_writes_that_land_on_the_host_abort(self):
        function = self.probe(FAASFS_MOUNT="/tmp/data")
        function.hooks["stray"] = lambda _: (function.tmp / "data").mkdir()
        result = function.invoke(code("Path('/tmp/data/n').write_text('1'); hook('stray')"))
        self.assert_fails(result, "error", "/tmp/data appeared on the host")
        self.assertEqual(self.stored(), "absent")


class Conflicts(Case):
    def test_the_warm_runtime_gets_the_event_again(self):
        function = self.probe()
        pids = self.rival(function, "echo $(($(cat n || echo 0) + 10)) > n", times=2)
        self.shell("echo 0 > n")
        self.assertEqual(self.response(function, RACE), 21)
        self.assertEqual(pids, pids[:1] * 3)
        self.assertEqual(self.stored(), "21")

    def test_retry_restart_gives_a_new_runtime_after_every_abort(self):
        function = self.probe("tries = 0", FAASFS_RETRY=" Restart")
        pids = self.rival(function, "echo $(($(cat n) + 10)) > n", times=2)
        self.shell("echo 0 > n")
        self.assertEqual(self.response(function, f"{RACE}; tries += 1; result = [result, tries]"), [21, 1])
        self.assertEqual(len(set(pids)), 3)
        self.assertEqual(self.response(function, "result = tries"), 1)
        self.assert_fails(function.invoke(code("tries = 5; 1 / 0")), "error", "ZeroDivision")
        self.assertEqual(self.response(function, "result = tries"), 0)

    def test_retry_restart_ends_a_failed_handlers_children_with_its_transaction(self):
        watcher = """
            def start_watching():
                state = os.open(M / ".faasfs/txn", os.O_RDONLY)
                if os.fork() == 0:
                    while os.pread(state, 4, 0) == b"open":
                        os.close(os.open("/tmp/watching", os.O_CREAT))
                    os.mkdir("/tmp/outlived")
                while not os.path.exists("/tmp/watching"):
                    pass
            """
        function = self.probe(watcher, FAASFS_RETRY="restart")
        for _ in range(3):
            self.assert_fails(function.invoke(code("start_watching(); 1 / 0")), "error", "ZeroDivision")
            (function.tmp / "watching").unlink(missing_ok=True)
        self.assertFalse((function.tmp / "outlived").exists())

    def test_the_retries_can_be_limited(self):
        function = self.probe(FAASFS_RETRIES="1")
        pids = self.rival(function, "echo $(($(cat n) + 10)) > n", times=2)
        self.shell("echo 0 > n")
        self.assert_fails(function.invoke(code(RACE)), "error", "FaasfsConflict", "/mnt/faasfs/n", "ran out")
        self.assertEqual((len(pids), self.stored()), (2, "20"))
        self.assertEqual(self.response(function, RACE), 21)

    def test_the_deadline_limits_them_too(self):
        holder = self.probe(
            """
            import fcntl
            url, _ = take(); call("POST", url + "/response", b"1")
            held = open(M / "lock", "w"); fcntl.flock(held, fcntl.LOCK_EX)
            hook("holding"); take()
            """,
            runtime="provided",
        )
        function, results = self.probe(), []
        locking = code("import fcntl\nwith open(M / 'lock') as f: fcntl.flock(f, fcntl.LOCK_EX); add()")
        holder.hooks["holding"] = lambda _: results.append(function.invoke(locking, timeout=0.5))
        self.response(holder, "")
        self.assertEqual(results[0].kind, "error")
        self.assertRegex(results[0].json()["errorType"], "Faasfs(Conflict|TimedOut)")
        self.assertEqual(self.stored(), "absent")
        # The holder is frozen now, and its lease would last for ten seconds.
        self.response(function, locking, timeout=5)

    def test_a_stale_descriptor_restarts_the_runtime(self):
        self.shell("echo old > file")
        function = self.probe("file = os.open(M / 'file', os.O_RDONLY)")
        read = "result = [os.pread(file, 3, 0).decode(), os.getpid()]"
        _, pid = self.response(function, read)
        self.shell("echo two > file")
        self.assertEqual(self.response(function, read), ["two", pid])
        self.shell("echo new > other; mv other file")
        text, later_pid = self.response(function, read)
        self.assertEqual(text, "new")
        self.assertNotEqual(later_pid, pid)

    def test_an_event_gets_through_even_if_every_start_up_is_outdated_at_once(self):
        self.shell("echo 0 > file")
        function = self.probe("file = os.open(M / 'file', os.O_RDONLY); hook('rival')")
        starts = self.rival(function, "echo new > other; mv other file", times=100)
        self.assertEqual(self.response(function, "result = os.pread(file, 3, 0).decode()", timeout=20), "new")
        self.assertEqual(len(starts), 3)


class StartUp(Case):
    def test_it_is_one_transaction_that_is_run_again_after_a_conflict(self):
        self.shell("echo 0 > n; echo 'answer = 42' > library.py")
        function = self.probe("import sys; sys.path.append(str(M)); import library; hook('rival', add())")
        counts = self.rival(function, "[ $(cat n) = 0 ]; echo 10 > n")
        self.assertIsNone(function.start())
        self.assertEqual((counts, self.stored()), ([1, 11], "11"))
        self.assertEqual(self.response(function, "result = library.answer"), 42)

    def test_its_failure_aborts(self):
        self.assert_fails(self.probe("add(); raise KeyError('why')").start(), "init-error", "KeyError", "why")
        self.assert_fails(self.probe("add(); os._exit(3)").start(), "exit", "3")
        self.assertEqual(self.stored(), "absent")

    def test_a_restart_that_fails_is_the_invocations_error(self):
        function = self.probe("assert not (M / 'n').exists(), 'too late'", FAASFS_RETRY="restart")
        self.rival(function, "echo 5 > n")
        self.assert_fails(function.invoke(code(RACE)), "error", "too late")

    def test_calls_between_invocations_commit_by_themselves(self):
        runtime = """
            url, _ = take(); add("inside"); call("POST", url + "/error", b"{}")
            add("between"); hook("look"); take()
            """
        function, seen = self.probe(runtime, runtime="provided"), []
        function.hooks["look"] = lambda _: seen.extend([self.stored("inside"), self.stored("between")])
        self.assertEqual(function.invoke(code("")).kind, "error")
        self.assertEqual(seen, ["absent", "1"])

    def test_a_handler_cannot_end_its_transaction(self):
        result = self.probe().invoke(code("add(); (M / '.faasfs/txn').write_text('commit')"))
        self.assert_fails(result, "error", "PermissionError")
        self.assertEqual(self.stored(), "absent")


class ExactlyOnce(Case):
    def test_a_redelivery_to_any_instance_gets_the_stored_response(self):
        first, second, runs = self.probe(), self.probe(), []
        first.hooks["ran"] = second.hooks["ran"] = runs.append
        sent = code("hook('ran'); result = [add(), 'naïve']")
        sent.id = "chosen:by-the_caller"
        original = first.invoke(sent)
        for again in first.invoke(sent), second.invoke(sent):
            self.assertEqual((again.kind, again.body), ("response", original.body))
            self.assertEqual(again.headers["Content-Type"], "application/json")
        self.assertEqual((len(runs), self.stored()), (1, "1"))

    def test_a_duplicate_that_commits_first_wins(self):
        first, second = self.probe("name = 'first'", FAASFS_RETRIES="0"), self.probe("name = 'second'")
        sent = code("(M / name).touch(); hook('race'); result = name")
        first.hooks["race"] = lambda _: second.invoke(sent).kind
        second.hooks["race"] = lambda _: None
        self.assertEqual(self.response(first, sent), "second")
        self.assertEqual(self.shell("ls"), "second")

    def test_a_reused_id_is_another_request_if_anything_else_differs(self):
        function, other = self.probe(), self.probe()
        other.deployment.name = "other"
        sent = [code("result = add()"), code("result = add() "), code("result = add()", Client_Context="{}")]
        for each in sent:
            each.id = "same"
        self.assertEqual([self.response(function, each) for each in sent], [1, 2, 3])
        self.assertEqual(self.response(other, sent[0]), 4)

    def test_errors_are_not_stored_nor_by_default_are_read_only_responses(self):
        function, storing = self.probe(), self.probe(FAASFS_STORE_READ_ONLY="yes")
        read = code("result = (M / 'n').read_text()")
        self.assert_fails(function.invoke(read), "error", "FileNotFound")
        for value, reader, expected in (1, function, "1"), (2, storing, "2"), (3, function, "2"):
            self.shell(f"printf {value} > n")
            self.assertEqual(self.response(reader, read), expected)

    def test_a_key_expires(self):
        function = self.probe(FAASFS_BACKEND=self.backend("--keep-keys", "1s"))
        sent, give_up = code("result = add()"), time.monotonic() + 30
        while self.response(function, sent) == 1:
            self.assertLess(time.monotonic(), give_up)
            time.sleep(0.1)
