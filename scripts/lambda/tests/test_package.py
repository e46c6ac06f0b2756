"""The archives, and the check that Lambda could load what is in them."""

import subprocess
import tarfile
import zipfile

from stage import REPOSITORY

from tests.case import Case


class Package(Case):
    def test_the_archives_hold_what_they_should(self):
        with zipfile.ZipFile(self.stage.package / "faasfs-layer.zip") as layer:
            modes = {entry.filename: entry.external_attr >> 16 & 0o777 for entry in layer.infolist()}
        self.assertEqual(modes, {"bin/": 0o755, "bin/faasfs": 0o755, "bin/faasfs-wrapper": 0o755})
        with tarfile.open(next(self.stage.package.glob("*.tar.gz"))) as release:
            files = {each.name.split("/", 1)[1]: release.extractfile(each).read() for each in release if each.isfile()}
        self.assertEqual(sorted(files), ["bin/faasfs", "include/faasfs.h", "lib/libfaasfs.so"])
        self.assertEqual(files["bin/faasfs"], self.stage.faasfs.read_bytes())
        self.assertTrue(files["lib/libfaasfs.so"].startswith(b"\x7fELF"))
        self.assertIn(files["lib/libfaasfs.so"], files["bin/faasfs"])

    def test_a_binary_that_lambda_could_not_load_is_refused(self):
        for version, cause in ("GLIBC_2.35", "needs glibc 2.35"), ("OTHER_1", "needs libnew.so"):
            folder = self.folder()
            (folder / "versions").write_text(version + " { global: novel; };")
            (folder / "new.c").write_text("int novel(void) { return 0; }")
            (folder / "main.c").write_text("int novel(void); int main(void) { return novel(); }")
            build = "cc -shared -Wl,--version-script=versions -o libnew.so new.c && cc main.c -L. -lnew"
            subprocess.run(build, shell=True, cwd=folder, check=True)
            command = [REPOSITORY / "scripts/package", "--faasfs", folder / "a.out", "--out", folder / "out"]
            packed = subprocess.run(command, capture_output=True, text=True, check=False)
            self.assertEqual(packed.returncode, 1)
            self.assertIn(cause, packed.stderr)
            self.assertFalse((folder / "out").exists())
