"""The trained models that come with the package, by their names such as `pretrained:wrist`."""

from collections.abc import Mapping
from pathlib import Path

from jaxstress.errors import choose
from jaxstress.settings.flat import SHIPPED_PREFIX

PREFIX = SHIPPED_PREFIX
# Each model has a twin of this name, which measures a person from their own rest.
AT_REST = "-rest"
FOLDER = Path(__file__).with_name("pretrained")
SHIPPED: Mapping[str, Path] = {
    f"{PREFIX}{name}{twin}": FOLDER / f"{name}{twin}"
    for name in ("wrist", "heart")
    for twin in ("", AT_REST)
}


def shipped_folder(name: object) -> Path | None:
    """The folder of a shipped model, or None for a name that is a path."""
    return choose("shipped model", str(name), SHIPPED) if str(name).startswith(PREFIX) else None
