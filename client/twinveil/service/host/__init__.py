"""The end of the socket that has the volume open. Start at `guest`.

process   the service's own process, from its start to its end
door      the socket, and the proof of the passphrase
guest     requests, joining and leaving
member    what the service keeps for one guest who uses the files
files     the one catalogue, and how its commits reach the members
turns     whose accesses go next
"""
