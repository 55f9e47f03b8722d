"""The entry points, and the arguments as people type them."""
