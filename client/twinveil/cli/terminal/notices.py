"""What several verbs say in the same words."""

LOCAL_WARNING = "Local mode is for trying and testing: it hides nothing from this machine's owner."
ONE_CLOUD_NOTE = (
    "This is a one-cloud volume: it needs no assumption that two clouds do not collude, and costs "
    "about six times the traffic."
)
