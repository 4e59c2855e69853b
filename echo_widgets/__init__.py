"""Source and drain echoes of image filters, live in Jupyter.

The names in ``__all__`` are the public interface. The subpackages are private.
"""

# Names are imported on first use, so that importing the package loads neither numba nor widgets.
# __init__.pyi lists them, for the loader and for editors alike.
import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
