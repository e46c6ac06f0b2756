"""Tests the Lambda layer from its unpacked zip, with AWS's runtime clients, in an imitation of Lambda."""

import argparse
import contextlib
import os
import sys
import time
import unittest
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from stage import Stage
from tests.case import Case

FULL_ONLY = "Mezzanine, cfn-lint, backend outages and the counters' full size"
# Most of a test's time is spent waiting.
TESTS_AT_ONCE = 4


def flatten(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for test in suite:
        yield from flatten(test) if isinstance(test, unittest.TestSuite) else [test]


def passes(test: unittest.TestCase) -> bool:
    result, began = unittest.TestResult(), time.monotonic()
    test.run(result)
    lines = [f"{test.id()} ... {'ok' if result.wasSuccessful() else 'FAILED'} ({time.monotonic() - began:.1f} s)"]
    if not result.wasSuccessful():
        lines += [trace for _, trace in result.failures + result.errors]
        lines += [f"--- the end of a function's log ---\n{log[-3000:]}" for log in getattr(test, "logs", [])]
    print("\n".join(lines) + "\n", end="", flush=True)
    return result.wasSuccessful()


def main() -> int:
    parser = argparse.ArgumentParser("scripts/test-lambda", description=__doc__)
    parser.add_argument("patterns", nargs="*", metavar="NAME", help="only the tests whose names hold one of these")
    parser.add_argument("--faasfs", type=Path, metavar="BINARY", help="use this instead of a release build")
    parser.add_argument("--full", action="store_true", help=f"also {FULL_ONLY}")
    options = parser.parse_intermixed_args()
    if os.geteuid() != 0:
        parser.error("the sandbox needs root")
    loader, here = unittest.TestLoader(), Path(__file__).parent
    loader.testNamePatterns = [f"*{pattern}*" for pattern in options.patterns] or None
    suite = loader.discover(str(here / "tests"), "test_*.py", str(here))
    parts = ["sandbox", "python", "node"]
    if options.full:
        suite.addTests(loader.discover(str(here / "tests"), "full_*.py", str(here)))
        parts += ["mezzanine", "cfn-lint"]
    else:
        print(f"NOT RUN without --full: {FULL_ONLY}", file=sys.stderr)
    if not suite.countTestCases():
        parser.error("no test has such a name")
    with contextlib.closing(Stage(options.faasfs, parts)) as stage:
        Case.stage, Case.is_full = stage, options.full
        with ThreadPoolExecutor(1 if options.full else TESTS_AT_ONCE) as pool:
            passed = list(pool.map(passes, flatten(suite)))
    print(f"lambda: {passed.count(True)} passed, {passed.count(False)} failed")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
