"""The control socket, through which one command asks another to act for it.

The holder is the command that has the volume open, which has nothing to do with a level's holder.
The caller is one that found the volume locked. Each has its module, and `wire` is what they share.

A connection carries one exchange of frames, each a 4-byte big-endian length and a body:

    holder  {"version", "salt", "challenge"}
    caller  HMAC-SHA256(scrypt(passphrase, salt), challenge + request), then the request,
            which is {"name", "fields"}
    holder  {"result"}, or {"error", "exit_code"}

Only the folder's owner can connect. The proof is there because the passphrase, and not access to
the folder, is what entitles one to use a volume. A caller that hangs up cancels its request.
"""
