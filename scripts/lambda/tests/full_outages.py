"""A backend that is away for longer than an instance waits."""

from tests.case import Case, code
from tests.relay import Relay


class Outages(Case):
    def test_invocations_fail_loudly_and_their_redeliveries_count_once(self):
        relay = Relay(self.stage.backend.port)
        self.addCleanup(relay.close)
        function = self.probe(FAASFS_BACKEND=relay.url)
        function.hooks["moment"] = lambda _: None
        self.assertEqual(self.response(function, "result = add()"), 1)

        before_begin = code("result = add()")
        relay.go_down()
        self.assert_fails(function.invoke(before_begin, timeout=200), "error", "FaasfsFailed", "cannot reach")
        relay.is_down = False
        self.assertEqual(self.response(function, before_begin), 2)

        before_commit = code("result = add(); hook('moment')")
        function.hooks["moment"] = lambda _: relay.go_down()
        result = function.invoke(before_commit, timeout=200)
        self.assert_fails(result, "error", "cannot reach")
        self.assertRegex(result.json()["errorType"], "Faasfs(Failed|OutcomeUnknown)")
        relay.is_down, function.hooks["moment"] = False, lambda _: None
        self.assertEqual([self.response(function, before_commit), self.stored()], [3, "3"])
