"""The settings of a new Mezzanine project, with its database and uploads on the mount."""

import os

from mezzanine.project_template.project_name import settings as new_project

globals().update({name: value for name, value in vars(new_project).items() if name.isupper()})

DATA = os.environ.get("FAASFS_MOUNT", "/mnt/faasfs")
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{DATA}/mezzanine.db"}}
MEDIA_ROOT = f"{DATA}/media"
FORMS_UPLOAD_ROOT = f"{DATA}/form-uploads"

ALLOWED_HOSTS = os.environ["ALLOWED_HOSTS"].split(",")
SECRET_KEY = os.environ["SECRET_KEY"]
NEVERCACHE_KEY = "not used without a cache"
ROOT_URLCONF = "urls"

# The function's code never changes, so its templates need compiling only once.
_options = new_project.TEMPLATES[0]["OPTIONS"]
_options["loaders"] = [("django.template.loaders.cached.Loader", _options["loaders"])]

# Django only logs errors to the console while debugging.
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "loggers": {"django.request": {"handlers": ["console"], "level": "ERROR", "propagate": False}},
}
