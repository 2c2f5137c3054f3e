"""The description of a file that a publisher's module gives to the general reader."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class PublisherLayout:
    """How to read a file of a known publisher. The defaults describe any other file.

    Attributes
    ----------
    publisher : str
        The name that the command `mortlaw read` shows.
    controls : dict
        The keywords of `read` that the file needs. The user's keywords take precedence.
    notes : list of str
        What the layout assumes or leaves out.
    region : str
        The population that the title names. It tells the files of several countries apart.
    postprocess : callable, optional
        A last step, which takes the tidy frame and the list of notes, and returns the frame.
    """

    publisher: str = "no known publisher"
    controls: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    region: str = ""
    postprocess: Callable[[pd.DataFrame, list[str]], pd.DataFrame] | None = None
