"""What is made of a fading channel: a band, antennas, receivers and loss rules, with the standards as data."""
