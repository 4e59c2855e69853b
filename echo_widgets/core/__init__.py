"""Numerics. Private, and free of widget and plotting libraries."""
