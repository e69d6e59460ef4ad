"""The control socket, through which a command has another, which holds the volume, act for it.

A connection carries one exchange of frames, each a 4-byte big-endian length and a body:

    holder  {"version", "salt", "challenge"}
    caller  HMAC-SHA256(scrypt(passphrase, salt), challenge + request), then the request,
            which is {"name", "fields"}
    holder  {"result"}, or {"error", "exit_code"}

Only the folder's owner can connect. The proof is there because the passphrase, and not access to
the folder, is what entitles one to use a volume. A caller that hangs up cancels its request.
"""
