"""Numbers as people read them."""


def number(value: float, beside: float = 0) -> str:
    """Three significant digits, compactly. What is rounding noise `beside` another value is 0."""
    value = 0.0 if abs(value) < 1e-5 * abs(beside) else float(value) + 0.0
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        text = f"{float(f'{value:.3g}'):g}"
    else:
        mantissa, exponent = f"{value:.1e}".split("e")
        text = f"{mantissa.removesuffix('.0')}e{int(exponent)}"
    return text.replace("-", "−")


def span(low: float, high: float) -> str:
    size = 10 * max(abs(low), abs(high))
    return f"{number(low, size)} to {number(high, size)}"
