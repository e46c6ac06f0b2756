"""The steps of the scale suite: `scale.py STEP SIZE`. Each checks what the earlier ones left."""

import mmap
import os
import random
import subprocess
import sys

GIB = 1 << 30


def names(count):
    shuffled = [f"entry-{number}" for number in range(count)]
    random.Random(1).shuffle(shuffled)
    return shuffled


def wide_create(count):
    os.mkdir("wide")
    for name in names(count):
        with open(f"wide/{name}", "x") as file:
            file.write(name)


def wide_list(count):
    assert sorted(os.listdir("wide")) == sorted(names(count))


def wide_look_up(count):
    for name in names(count):
        assert os.stat(f"wide/{name}").st_size == len(name)
        assert not os.path.exists(f"wide/{name}.absent")


def wide_add_one(_count):
    os.mkdir("wide/one-more")


def wide_delete(_count):
    subprocess.run(["rm", "-r", "wide"], check=True)


def wide_is_empty(_count):
    assert os.listdir() == []


def deep_path(depth):
    return "level/" * depth


def deep_create(depth):
    os.makedirs(deep_path(depth))
    os.symlink("target", deep_path(depth) + "link")


def deep_look_up(depth):
    for _ in range(1000):
        assert os.readlink(deep_path(depth) + "link") == "target"
    os.chdir(deep_path(depth))
    assert os.getcwd() + "/" == f"{os.environ['M']}/{deep_path(depth)}"


def deep_delete(_depth):
    subprocess.run(["rm", "-r", "level"], check=True)
    assert os.listdir() == []


def marks(gibibytes):
    """One short text in each GiB, and where it is."""
    return [(number * GIB + 12345, b"mark %d" % number) for number in range(gibibytes)]


def check_marks(path, gibibytes):
    """Finds the marks, and nothing else, by seeking from data to hole."""
    file = os.open(path, os.O_RDONLY)
    assert os.fstat(file).st_size == gibibytes * GIB
    assert os.fstat(file).st_blocks * 512 <= gibibytes << 20
    end = 0
    for offset, text in marks(gibibytes):
        start = os.lseek(file, end, os.SEEK_DATA)
        end = os.lseek(file, start, os.SEEK_HOLE)
        assert start <= offset < end <= start + (1 << 20)
        assert os.pread(file, end - start, start).strip(b"\0") == text


def sparse_write(gibibytes):
    file = os.open("sparse", os.O_WRONLY | os.O_CREAT)
    for offset, text in marks(gibibytes):
        os.pwrite(file, text, offset)
    os.ftruncate(file, gibibytes * GIB)
    check_marks("sparse", gibibytes)


def sparse_seek(gibibytes):
    check_marks("sparse", gibibytes)


def sparse_copy(gibibytes):
    subprocess.run(["cp", "--sparse=always", "sparse", "copy"], check=True)
    check_marks("copy", gibibytes)


def sparse_map(gibibytes):
    pages = mmap.mmap(os.open("copy", os.O_RDWR), 0)
    for offset, text in marks(gibibytes):
        assert pages[offset : offset + len(text)] == text
    pages[-4:] = b"last"


def sparse_truncate(gibibytes):
    assert os.pread(os.open("copy", os.O_RDONLY), 9, gibibytes * GIB - 4) == b"last"
    os.truncate("copy", GIB)
    os.unlink("sparse")


def sparse_is_cut(_gibibytes):
    check_marks("copy", 1)


os.chdir(os.environ["M"])
globals()[sys.argv[1]](int(sys.argv[2]))
