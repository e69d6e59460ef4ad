"""Every choice of a balancer that a cloud could observe. There is no I/O here, and no clock.

Each of the D shards is an ORAM, so a cloud learns only how many accesses a shard makes, and when.
If accesses simply went to their blocks' shards, those counts would show which blocks are popular.
So a balancer works in padded batches, as in Snoopy (Dauterman and others, SOSP 2021):

1. It takes the R accesses that wait. R is public, and counts repeats and dummies.
2. It combines all accesses to one block into one request.
3. A secret function spreads blocks over the shards, so R distinct ones put at most f(R, D) on any
   shard, except with odds of 2^-40.
4. Every shard gets exactly f(R, D) requests, all of one size. Those not needed are dummies.

    layout    which shard has a block
    padding   f(R, D), and the largest R
    batch     from accesses to requests, and from replies to answers
"""
