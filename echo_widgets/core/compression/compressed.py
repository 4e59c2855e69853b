"""The compressed form as an `Echoes`."""

import os
from typing import Any

from .. import checks as check
from ..checks import Array
from ..echoes import Echoes, frozen
from . import archive
from .form import Form


class Compressed(Echoes):
    """An approximation of a filter's S that gives any echo without a solve.

    `compress` and `load` return it. Its `result` is rebuilt from the approximation.

    Attributes
    ----------
    rank : int
    singular_values : ndarray
        Descending. They belong to what is left of S after excluded and localised echoes.
    excluded : ndarray
        A boolean image of the pixels whose echo was replaced by a unit impulse.
    error : float
        An estimate of the Frobenius distance from the exact S.
    nbytes : int
        The size of the factors and of the sparse part.
    filter : str or None
        The name of the function that made S.
    parameters : dict
        Its arguments, other than `image`.
    """

    def __init__(self, form: Form) -> None:
        components = form.excluded.shape[2] if form.excluded.ndim == 3 else 1
        super().__init__(form.image, form.apply, components=components)
        self._form = form
        self.rank = len(form.values)
        self.singular_values, self.excluded = frozen(form.values), frozen(form.excluded)
        self.error, self.nbytes = float(form.error), int(form.nbytes)
        self.filter = form.filter
        self.parameters: dict[str, Any] = dict(form.parameters)

    def singular_vector(self, index: int, *, side: str = "left") -> Array:
        """The left or right vector of ``singular_values[index]``, as an image."""
        index = check.integer("index", index, least=0, most=self.rank - 1)
        left = check.choice("side", side, ("left", "right")) == "left"
        factor = self._form.u if left else self._form.v
        return factor[:, index].astype(float).reshape(self.echo_shape)

    def truncate(self, rank: int) -> "Compressed":
        """The first `rank` singular triplets. It needs no solve, and shares this one's memory."""
        return Compressed(
            self._form.truncated(check.integer("rank", rank, least=0, most=self.rank))
        )

    def save(self, path: str | os.PathLike[str], tol: float | None = None) -> None:
        """Write one file, which `load` reads. If that fails, a file already there stays whole.

        Parameters
        ----------
        path : path
        tol : float, optional
            The Frobenius distance from the exact S that the file may have. What it leaves above
            `error` is spent on a far smaller file. Without it, saving is lossless.
        """
        archive.write(path, self._form, tol)

    def _echo(self, index: int, transpose: bool) -> Array:
        return self._form.echo(index, transpose)

    def __repr__(self) -> str:
        height, width = self.grid
        return f"<Compressed echoes on {width}×{height}: rank {self.rank}, error {self.error:.3g}>"


def load(path: str | os.PathLike[str]) -> Compressed:
    """Read a file that `Compressed.save` wrote.

    Raises
    ------
    ValueError
        If the file is damaged, of another kind, or from a newer release.
    """
    return Compressed(archive.read(path))
