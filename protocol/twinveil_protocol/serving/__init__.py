"""What the agent and the S3 gateway share as servers. Each module can be read alone.

gate        a listening port that bounds callers who have not authenticated
admin       the operator's port, which serves the next two
readiness   whether the server can serve
metrics     totals for Prometheus
logs        JSON lines that quote nothing unforeseen
"""
