"""The whole ORAM, with no I/O and no clock. Read `schedule`, then `slot map`, then `planner`."""
