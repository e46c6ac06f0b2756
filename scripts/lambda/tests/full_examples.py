"""The examples that take long to install."""

import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

from function import request
from stage import EXAMPLES, MEZZANINE_VARIABLES, REPOSITORY, TOOLS
from web import page, web_request

from tests.case import Case

INSTANCES = 4
COMMENTS_EACH = 25
POST = "/blog/welcome/"


class Visitor:
    def __init__(self, function):
        self.function = function
        self.cookies = {}

    def send(self, method, path, status, content_type="", body=b"", times=1):
        headers = {"Cookie": "; ".join(map("=".join, self.cookies.items())), "Content-Type": content_type}
        headers["X-CSRFToken"] = self.cookies.get("csrftoken", "")
        sent = web_request(method, path, headers, body)
        for _ in range(times):
            shown = page(self.function.invoke(sent))
            assert shown.status == status, (path, shown.status, shown.body[:2000])
        self.cookies.update(cookie.strip().split(";")[0].split("=", 1) for cookie in shown.cookies)
        return shown.body

    def get(self, path):
        return self.send("GET", path, 200)

    def submit(self, form_page, action, times=1, **fields):
        hidden = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', self.get(form_page).decode())
        body = urlencode(dict(hidden) | fields).encode()
        self.send("POST", action, 302, "application/x-www-form-urlencoded", body, times)


class Examples(Case):
    def test_mezzanine_serves_pages_from_four_instances_and_loses_no_comment(self):
        functions = [self.deploy("python", EXAMPLES / "mezzanine", MEZZANINE_VARIABLES) for _ in range(INSTANCES)]
        set_up = {"set_up": {"admin_password": "secret"}}
        self.assertEqual(self.response(functions[0], request(set_up), timeout=120), "The site is ready.")
        self.assertEqual(self.response(functions[1], request(set_up)), "The site exists already.")

        def browse(number):
            visitor = Visitor(functions[number])
            for turn in range(COMMENTS_EACH):
                text = f"remark-{number}-{turn}."
                self.assertIn(b"Mezzanine", visitor.get("/"))
                fields = {"name": f"Visitor {number}", "email": "visitor@example.com", "comment": text}
                visitor.submit(POST, "/comment/", times=2 if turn % 5 == 0 else 1, **fields)
                self.assertIn(text.encode(), visitor.get(POST))

        with ThreadPoolExecutor(INSTANCES) as pool:
            list(pool.map(browse, range(INSTANCES)))
        posted = sorted(f"remark-{number}-{turn}." for number in range(INSTANCES) for turn in range(COMMENTS_EACH))
        for function in functions:
            shown = Visitor(function).get(POST).decode()
            self.assertEqual(sorted(re.findall(r"<p>(remark-\d+-\d+\.)", shown)), posted)
            # Mezzanine keeps this count by reading and then writing, in no transaction of its own.
            self.assertIn(f"{len(posted)} comments", " ".join(shown.split()))

        admin, upload = Visitor(functions[2]), bytes(range(256)) * 400
        admin.submit("/admin/login/", "/admin/login/", username="admin", password="secret", next="/admin/")
        part = b'--edge\r\nContent-Disposition: form-data; name="%s"%s\r\n\r\n%s\r\n'
        form = part % (b"folder", b"", b"") + part % (b"Filedata", b'; filename="notes.pdf"', upload) + b"--edge--\r\n"
        admin.send("POST", "/admin/media-library/upload_file/", 200, "multipart/form-data; boundary=edge", form)
        self.assertEqual(Visitor(functions[3]).get("/media/uploads/notes.pdf"), upload)
        self.assertEqual(self.shell("wc -c < media/uploads/notes.pdf"), str(len(upload)))
        self.assertIn(b"Bootstrap", admin.get("/static/css/bootstrap.css"))

    def test_the_template_passes_cfn_lint(self):
        command = ["/usr/bin/python3", TOOLS / "cfn-lint/bin/cfn-lint", EXAMPLES / "template.yaml"]
        variables = {"PYTHONPATH": str(TOOLS / "cfn-lint"), "AWS_EC2_METADATA_DISABLED": "true"}
        variables |= {"AWS_ACCESS_KEY_ID": "none", "AWS_SECRET_ACCESS_KEY": "none", "AWS_DEFAULT_REGION": "us-east-1"}
        lint = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
        self.assertEqual((lint.returncode, lint.stdout), (0, ""), lint.stderr)

    def test_one_command_runs_each_example(self):
        options = ["--faasfs", self.stage.faasfs, "--store", self.folder() / "store"]
        for example in "python", "node", "bash":
            command = [REPOSITORY / "scripts/lambda-example", example, "{}", "{}", *options]
            self.assertEqual(re.findall(r'"count": ?(\d)', subprocess.check_output(command, text=True)), ["1", "2"])
        command = [REPOSITORY / "scripts/lambda-example", "mezzanine", "--port", "0", *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as site:
            try:
                url = site.stdout.readline().split()[1]
                self.assertIn(b"Welcome", subprocess.check_output(["curl", "-sSf", "--noproxy", "*", url + "blog/"]))
            finally:
                site.terminate()
        self.assertEqual(site.returncode, 0)
