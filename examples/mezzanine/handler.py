"""Mezzanine behind a function URL. Invoke it once with {"set_up": {"admin_password": "…"}}."""

import os
from typing import Any

from apig_wsgi import make_lambda_handler
from django.apps import apps
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.db import connection

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
serve = make_lambda_handler(get_wsgi_application())


def set_up(admin_password: str) -> str:
    """Like any invocation this is one transaction, so a site is never half made."""
    if connection.introspection.table_names():
        return "The site exists already."
    call_command("createdb", interactive=False, verbosity=0)
    admin = apps.get_model("auth.User").objects.create_superuser("admin", password=admin_password)
    apps.get_model("blog.BlogPost").objects.create(user=admin, title="Welcome", content="<p>Leave a comment.</p>")
    return "The site is ready."


def handler(event: dict[str, Any], context: object) -> Any:
    # A visitor's request cannot have this field; only a direct invocation can.
    if "set_up" in event:
        return set_up(**event["set_up"])
    return serve(event, context)
