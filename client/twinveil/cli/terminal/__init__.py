"""What a verb shows to its user and asks of them: results, progress, errors, the passphrase."""
