"""What fades: channel parameters, the laws of the power, and its projection."""
