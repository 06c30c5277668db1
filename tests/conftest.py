from mvpe_fd.cli import collect_garbage_rarely

collect_garbage_rarely()  # as the command does
