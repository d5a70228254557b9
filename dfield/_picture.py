"""The figure that a fit and a check return."""

import io

from matplotlib.figure import Figure


class Picture(Figure):
    """A notebook shows a plain `Figure` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()
