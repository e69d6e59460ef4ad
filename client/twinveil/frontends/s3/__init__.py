"""The gateway: a volume's files, served over S3's protocol. Top-level folders are buckets.

Start at `gateway`, and then `operations/routes`.

    options       how a gateway is set up
    server        the ports, their limits, and an orderly stop
    gateway       one request, from its signature to its answer
    reporting     what logs and metrics may show
    operations/   S3's calls
    store/        objects, uploads and users, as entries of the catalogue
    wire/         S3's forms: requests, signatures, bodies, XML and errors
"""
