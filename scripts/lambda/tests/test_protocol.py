"""The proxy under runtimes that stream, misbehave or run several workers."""

from function import request
from runtime_api import MAX_RESPONSE_BYTES
from stage import EXAMPLES, PROBE

from tests.case import Case, code


class Streaming(Case):
    def streamer(self, **variables):
        return self.deploy("node", PROBE, variables, handler="streaming.handler")

    def test_a_stream_is_held_until_its_commit_and_stored(self):
        function, sent = self.streamer(), request({"hook": "rival"})
        sent.id = "node escapes/this"
        tries = self.rival(function, "echo 10 > n")
        for result in function.invoke(sent), function.invoke(sent):
            self.assertEqual((result.kind, result.body), ("response", b"count 11."))
            self.assertEqual(result.headers["Lambda-Runtime-Function-Response-Mode"], "streaming")
            self.assertEqual(result.headers["Content-Type"], "text/plain")
        self.assertEqual(len(tries), 2)

        result = function.invoke(request({"fail": "midway"}))
        self.assertEqual((result.kind, result.trailers["Lambda-Runtime-Function-Error-Type"]), ("error", "Error"))
        self.assertEqual(function.invoke(request({"fail": "long" * 10_000})).kind, "error")
        self.assert_fails(function.invoke(request({"dots": MAX_RESPONSE_BYTES})), "error", "TooLarge")
        self.assertEqual(self.stored(), "11")

        larger = self.streamer(FAASFS_MAX_STREAM="7M").invoke(request({"dots": MAX_RESPONSE_BYTES}))
        self.assertEqual(larger.body, b"count 12" + b"." * MAX_RESPONSE_BYTES)

    def test_a_response_that_is_cut_short_aborts(self):
        runtime = """
            url, _ = take(); add()
            connection = http.client.HTTPConnection(os.environ["AWS_LAMBDA_RUNTIME_API"])
            connection.request("POST", url + "/response", b"half", {"Content-Length": "8"})
            connection.close()
            while True: add()
            """
        self.assert_fails(self.probe(runtime, runtime="provided").invoke(code("")), "error", "cut short")
        self.assertEqual(self.stored(), "absent")


class Protocol(Case):
    def test_headers_and_unknown_routes_pass_through(self):
        function = self.probe()
        function.hooks["echo"] = lambda value: value
        sent = code(
            """
            status, headers, body = call("POST", "/hook/echo", b"7", X_Echo="there")
            result = [status, headers["X-Echo"], body.decode(), call("GET", "/none")[0]]
            result += [context.tenant_id, context.client_context.custom]
            """,
            Aws_Tenant_Id="tenant",
            Client_Context='{"custom": {"a": 1}}',
        )
        # Without the first, Python's client would crash. The second is what one emulator sends.
        sent.headers |= {"Content-Type": "", "Lambda-Runtime-Deadline-Ms": "600000"}
        self.assertEqual(self.response(function, sent), [200, "there", "7", 404, "tenant", {"a": 1}])

    def test_an_api_under_a_path_that_drops_its_connections(self):
        function = self.deploy("python", PROBE, api_prefix="/.rt", api_keeps_connections=False)
        self.assertEqual([self.response(function, "result = add()") for _ in range(20)], list(range(1, 21)))

    def test_calls_out_of_turn_are_refused_and_commit_nothing(self):
        runtime = """
            statuses = [call("POST", BASE + "/invocation/none/response", b"")[0]]
            url, _ = take(); add()
            statuses.append(call("POST", url + "x/response", b"")[0])
            statuses.append(call("POST", url + "/response", b"", Lambda_Runtime_Invocation_Id="old")[0])
            statuses.append(call("POST", BASE + "/init/error", b"")[0])
            statuses.append(call("POST", url + "/response", b"", Lambda_Runtime_Function_Response_Mode="odd")[0])
            statuses.append(call("POST", url + "/response", b"")[0])
            hook("saw", statuses); take()
            """
        function, seen = self.probe(runtime, runtime="provided"), []
        function.hooks["saw"] = seen.extend
        self.assert_fails(function.invoke(code("")), "error", "FaasfsBadResponse", "odd")
        self.assertEqual((seen, self.stored()), ([400, 400, 400, 403, 400, 400], "absent"))

    def test_asking_again_before_answering_fails_the_event_and_undoes_its_writes(self):
        function = self.probe("take(); add(); take(); add()", runtime="provided")
        self.assert_fails(function.invoke(code("")), "error", "Runtime.FaasfsFailed", "before it had answered")
        self.assertEqual(self.shell("ls"), "")

    def test_a_runtime_that_exits_after_each_answer_is_retried_too(self):
        runtime = "url, _ = take(); n = add(); hook('rival'); call('POST', url + '/response', b'%d' % n)"
        function = self.probe(runtime, runtime="provided")
        self.rival(function, "echo 10 > n")
        self.assertEqual(self.response(function, ""), 11)

    def test_the_bash_example(self):
        function, sent = self.deploy("provided", EXAMPLES / "bash"), request({"text": "$(naïve)"})
        counts = [self.response(function, each)["count"] for each in (sent, sent, request({}))]
        self.assertEqual(counts, [1, 1, 2])
        self.assertEqual(self.stored("events/1.json"), sent.payload.decode())


class Concurrency(Case):
    def test_aws_runtimes_are_told_to_run_one_worker(self):
        function = self.probe("add('starts')", AWS_LAMBDA_MAX_CONCURRENCY="4")
        self.assertEqual([self.response(function, "result = add()") for _ in range(3)], [1, 2, 3])
        self.assertEqual(self.stored("starts"), "1")
        self.assertIn("one by one", function.log())

    def test_other_workers_wait_their_turn(self):
        runtime = """
            import threading, time
            def work(name):
                while True:
                    url, _ = take(); n = add(); time.sleep(0.05)
                    call("POST", url + "/response", json.dumps([n, name]).encode())
            for name in range(3):
                threading.Timer(name / 100, work, [name]).start()
            """
        function = self.probe(runtime, runtime="provided", AWS_LAMBDA_MAX_CONCURRENCY="3")
        counts, workers = zip(*(self.response(function, "") for _ in range(6)), strict=True)
        self.assertEqual((counts, self.stored()), ((1, 2, 3, 4, 5, 6), "6"))
        self.assertGreater(len(set(workers)), 1)
