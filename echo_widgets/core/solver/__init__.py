"""Factor a stencil matrix once, solve for many right-hand sides. Private."""
