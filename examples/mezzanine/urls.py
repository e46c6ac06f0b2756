"""A new Mezzanine project's pages. There is no web server in front, so Django serves files too."""

from django.conf import settings
from django.contrib.staticfiles.views import serve as serve_static
from django.urls import path
from django.views.static import serve
from mezzanine.project_template.project_name import urls as new_project

urlpatterns = [
    path("media/<path:path>", serve, {"document_root": settings.MEDIA_ROOT}),
    path("static/<path:path>", serve_static, {"insecure": True}),
    *new_project.urlpatterns,
]
handler404 = new_project.handler404
handler500 = new_project.handler500
