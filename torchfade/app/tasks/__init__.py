"""One module a task. Each has `run(context) -> Report`."""
