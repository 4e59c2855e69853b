"""Live panels. Private."""
