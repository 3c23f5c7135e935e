"""The forms in which people keep counts. Where a form could mean two things, it is refused."""
