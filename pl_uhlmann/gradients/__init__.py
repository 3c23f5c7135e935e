"""The ways in which our devices differentiate, each written once for all the engines."""
