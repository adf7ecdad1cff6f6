"""Checks on real devices what compiling cannot: the numbers, a resumed run, speed and memory."""
