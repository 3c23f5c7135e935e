"""The earlier methods that the paper compares its own with."""
