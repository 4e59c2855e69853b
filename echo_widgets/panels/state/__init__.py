"""What the user has chosen: typed traits and their checks."""
