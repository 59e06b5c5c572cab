"""Tables as a reader sees them, and the files that they are saved as."""
