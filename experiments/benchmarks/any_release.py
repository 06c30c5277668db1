"""Jobs in the interface of the first release, so that it can run them too.

`python any_release.py JOB JSON_ARGUMENTS` prints the job's result as JSON.
"""

import json
import statistics
import sys
import tempfile
import time

import mvpe_fd as mv


def column(fields: bool) -> float:
    """The seconds for a step of 40 cells that consolidate."""
    problem = mv.Problem(
        mesh=mv.Box([40]),
        material=mv.Material(kappa=0.1),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(pressure=0, normal_traction=-0.01),
        },
        time=mv.Time(step=0.005, end=3),
    )
    clock: list[float] = []
    with tempfile.TemporaryDirectory() as out:
        mv.run(
            problem, out, plots=False, fields=fields, progress=lambda _: clock.append(time.time())
        )
    return statistics.fmean(b - a for a, b in zip(clock[10:], clock[11:], strict=False))


if __name__ == "__main__":
    job, arguments = globals()[sys.argv[1]], json.loads(sys.argv[2])
    del sys.argv[1:]
    print(json.dumps(job(**arguments)))
