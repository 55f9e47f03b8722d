"""The studies behind the `experiment` presets. They use only the public library."""
