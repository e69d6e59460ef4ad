"""The end of the socket that uses a volume which another process has open.

blocking       one membership for all threads of a process, for fsspec
membership     joins the service, again if it is lost, and leaves it
replica        the catalogue, as a member sees it
remote_space   its holds and free blocks
remote_volume  its accesses
visit          one link to the host, from the proof to the leaving
starting       starts the service's process
"""
