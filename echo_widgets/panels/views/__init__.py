"""The kinds of view. Each is a function from results to a picture or a chart."""
