"""What a verb shows to its user and asks of them.

Start at `output`.

    output       results as JSON or tables, and warnings
    notices      sentences that several verbs share
    progress     progress bars
    failures     errors and their exit codes
    passphrase   where the passphrase comes from
    keychain     the passphrase in the system's keyring
"""
