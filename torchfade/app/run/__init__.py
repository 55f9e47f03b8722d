"""One job and its run folder."""
