"""One open volume, shared: by the threads of a process, and with other commands."""
