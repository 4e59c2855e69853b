"""Arrays to pictures. Private."""
