"""One open volume, shared: by the threads of a process, and with other commands.

Start at `open_volumes` for the first, and at `requests` for the second.

    open_volumes   one open volume for each folder
    unclosed       closes the files that a program leaves open
    requests       what a command can ask of an open volume
    control/       the socket that carries requests between commands
"""
