"""Protocols: each builds two states and calls the Uhlmann transformation between them."""
