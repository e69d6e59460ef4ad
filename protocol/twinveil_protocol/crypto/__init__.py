"""What both sides must compute alike: pads, permutations, level hashes and identities."""
