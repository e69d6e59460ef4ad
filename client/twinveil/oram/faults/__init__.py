"""What the client does when a cloud lies, or the client's own state is old or lost.

`history` keeps rule 8, `checks` rule 9, and `read_out` rule 10. `padding` gives the public sizes of
checkpoints and read-outs, and `checkpoints` says when one is taken, and of which kind.
"""
