"""Messages that would give away H0, a distance or the mass sheet, and their blind wording."""

from typing import Self

# The population's parameters that set the scale of the distances.
BLINDED = ("h0", "mass_sheet", "kappa_ext")


class Revealing(str):
    """A message that a blind run replaces by its `blind` wording, or leaves out if that is ""."""

    blind: str

    def __new__(cls, text: str, blind: str = "") -> Self:
        message = super().__new__(cls, text)
        message.blind = blind
        return message


def worded(message: str, blind: bool) -> str:
    """The plain text that a run shows of a message."""
    return message.blind if blind and isinstance(message, Revealing) else str(message)
