"""Invocations as the steps of a workflow."""

import json

from function import request

from tests.case import Case, code


def step(workflow, text):
    return request({"code": text, "faasfs_workflow": workflow})


class Workflows(Case):
    def workflow(self, *arguments):
        return self.stage.command(self.volume, "workflow", *arguments).strip()

    def test_steps_join_by_event_or_client_context_and_commit_together(self):
        self.shell("echo 0 > n")
        first, second, workflow = self.probe(), self.probe(), self.workflow("begin")
        by_event = step(workflow, "result = add()")
        by_context = code("result = add()", Client_Context=json.dumps({"custom": {"faasfs_workflow": workflow}}))
        self.assertEqual(self.response(first, by_event), 1)
        self.assertEqual(self.response(second, by_context), 2)
        self.assertEqual(self.response(second, by_event), 1)
        self.assert_fails(first.invoke(step(workflow, "add() / 0")), "error", "ZeroDivision")
        read = "result = int((M / 'n').read_text())"
        self.assertEqual([self.response(first, read), self.response(second, read)], [0, 0])
        self.workflow("commit", workflow)
        self.assertEqual(self.response(first, read), 2)
        self.assert_fails(first.invoke(step(workflow, "add()")), "error", "Runtime.FaasfsFailed", workflow)
        self.assertEqual(self.response(first, read), 2)


class BadWorkflows(Case):
    def test_a_field_that_names_none_fails_the_invocation(self):
        function = self.probe()
        for value in 7, "", "not an id":
            self.assert_fails(function.invoke(step(value, "add()")), "error", "Runtime.FaasfsBadWorkflow")
        self.assertEqual(self.response(function, step(None, "result = add()")), 1)
