"""The front end: one state estimate, and every sensor as evidence for it."""
