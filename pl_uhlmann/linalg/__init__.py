"""Linear algebra on arrays of any framework, with derivatives that stay right at every rank."""
