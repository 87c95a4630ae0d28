"""The tests of repair damage many small indexes, and so use the fixtures of durability."""

from tests.durability.conftest import no_hang, path, root

__all__ = ["no_hang", "path", "root"]
