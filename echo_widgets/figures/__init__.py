"""The figures of the paper, each an arrangement of panels. Private."""
