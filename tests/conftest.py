import importlib.util

import pytest

from mvpe_fd.compiling import collect_garbage_rarely

collect_garbage_rarely()  # as the command does


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Skip the tests that fail for want of gmsh, which PyPI lacks for Linux on ARM."""
    report = yield
    if report.failed and not importlib.util.find_spec("gmsh"):
        text = f"{call.excinfo and call.excinfo.value} {report.capstderr}"
        if any(words in text for words in ("'gmsh'", "gmsh halted", "needs the gmsh package")):
            report.outcome = "skipped"
            report.longrepr = (str(item.path), item.location[1], "Skipped: it needs gmsh")
    return report
