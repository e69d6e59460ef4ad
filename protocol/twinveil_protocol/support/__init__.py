"""Tools that know nothing of the protocol: tasks, threads, time-outs and typed input."""
