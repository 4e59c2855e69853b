"""``python -m echo_widgets`` is the ``echo-widgets`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
