"""Where arrays and other libraries' objects enter, and are checked."""
