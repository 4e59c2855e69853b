"""One module for each family of filters. Private."""
