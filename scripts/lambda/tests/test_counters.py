"""Four instances count in one SQLite database through errors, duplicates and kills."""

import queue
import random
import shutil
import signal
import threading
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

from function import request
from runtime_api import Request
from stage import EXAMPLES, PROBE

from tests.case import Case

INSTANCES = 4
FAULTS = ["error", "duplicate", "crash", "kill-before-commit", "kill-after-commit", "kill-at-random"]
# Of the requests, this share meets each fault.
FAULT_SHARE = 0.03
EXPECTED = {"none": "response", "duplicate": "response", "error": "error", "crash": "exit"}


class Counters(Case):
    def test_python(self):
        self.count("python", "delete", quick=100)

    def test_python_with_wal(self):
        self.count("python", "wal", quick=12)

    def test_node(self):
        self.count("node", "delete", quick=100)

    def test_node_with_wal(self):
        self.count("node", "wal", quick=8)

    def count(self, runtime, journal_mode, quick):
        total = 1000 if self.is_full else quick
        task = self.folder()
        for source in *(EXAMPLES / runtime).glob("handler.*"), *PROBE.glob("faulty.*"):
            shutil.copy(source, task)
        self.waiting, self.answers, self.outcomes = queue.Queue(), defaultdict(list), Counter()
        faults = FAULTS * max(1, int(total * FAULT_SHARE))
        faults += ["none"] * (total - len(faults))
        random.Random(total).shuffle(faults)
        for fault in faults:
            sent = request({"page": "/"})
            for _ in range(2 if fault == "duplicate" else 1):
                self.waiting.put((sent, fault))
            # One that is never delivered again, and so must never count.
            if fault == "error":
                self.waiting.put((request({"page": "/", "abandoned": True}), fault))

        variables = {"JOURNAL_MODE": journal_mode}
        functions = [self.deploy(runtime, task, variables, handler="faulty.handler") for _ in range(INSTANCES)]
        with ThreadPoolExecutor(INSTANCES) as pool:
            list(pool.map(self.work, functions))

        self.assertEqual([counts for counts in self.answers.values() if len(set(counts)) > 1], [])
        self.assertEqual(sorted(counts[0] for counts in self.answers.values()), list(range(1, total + 1)))
        query = "pragma integrity_check; pragma journal_mode; select count from visits"
        self.assertEqual(self.shell(f"sqlite3 visits.db '{query}'").split(), ["ok", journal_mode, str(total)])
        for fault in "error", "crash", "kill-before-commit", "kill-after-commit":
            self.assertGreater(self.outcomes[fault], 0, fault)

    def work(self, function):
        """As Lambda treats asynchronous requests: one that fails goes back to the queue, with its id."""
        while True:
            try:
                sent, fault = self.waiting.get_nowait()
            except queue.Empty:
                return
            result = self.deliver(function, sent, fault)
            if fault in EXPECTED:
                self.assertEqual(result.kind, EXPECTED[fault], result.body)
            if result.kind == "response":
                self.answers[sent.id].append(result.json()["count"])
                continue
            self.assertIn(result.kind, ("error",) if fault == "error" else ("exit",), result.body)
            self.outcomes[fault] += 1
            if b"abandoned" not in sent.payload:
                self.waiting.put((sent, "none"))

    def deliver(self, function, sent, fault):
        marked = Request(sent.payload, sent.id, {"Lambda-Runtime-Trace-Id": fault})
        if fault == "kill-after-commit":
            function.takes_response = lambda: bool(function.signal(signal.SIGKILL))
        if fault != "kill-at-random":
            result = function.invoke(marked)
            function.takes_response = lambda: True
            return result
        killer = threading.Timer(random.uniform(0, 2 * function.busy_seconds), function.signal, [signal.SIGKILL])
        killer.start()
        result = function.invoke(marked)
        killer.join()
        function.reset()
        return result
