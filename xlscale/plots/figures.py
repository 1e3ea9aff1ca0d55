"""A figure that a notebook shows once. Importing this chooses Matplotlib's backend."""

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


class ShownOnce(Figure):
    """The inline backend shows a cell's value, and then again each figure that is still open."""

    def _repr_mimebundle_(self, **_: object) -> None:
        """Close the figure as IPython displays it, and leave the formats to IPython."""
        if plt.get_backend().endswith("inline"):
            plt.close(self)


def new_figure(inches: tuple[float, float]) -> Figure:
    """An empty figure that pyplot manages."""
    return plt.figure(figsize=inches, layout="compressed", FigureClass=ShownOnce)
