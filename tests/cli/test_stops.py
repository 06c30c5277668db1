import signal

import numpy as np
from helpers import ENVIRONMENT
from stops import Run

STOPS = [(signal.SIGINT, 1), (signal.SIGKILL, 2), (signal.SIGTERM, 1), (signal.SIGTERM, 2)]


def test_a_run_that_is_stopped_again_and_again_ends_as_an_unbroken_one(tmp_path):
    whole, run = (Run(tmp_path / name, 4, ENVIRONMENT) for name in ("whole", "stopped"))
    assert whole.start()[0] == 0
    rng = np.random.default_rng(0)
    for stop, ranks in [*STOPS, (signal.SIGKILL, 1)]:
        status, messages = run.start(ranks, stop, rng.uniform(0, 0.1), rows=run.rows() + 5)
        assert status != 0 and "Traceback" not in messages and "PETSC" not in messages
        if ranks == 1 and stop != signal.SIGKILL:
            assert status == 128 + stop
            assert messages.endswith(f"\nmvpe: stopped by {stop.name}. Go on with --resume.\n")
    with (run.out / "history.csv").open("a") as file:
        file.write("9.9,0.1")  # a row cut short
    assert run.start()[0] == 0 and run.equals(whole)
