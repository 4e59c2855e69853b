"""All echoes at once: a sparse part plus a truncated SVD. Private."""
