"""One index spread over the workers of a Dask cluster. It needs the `cluster` extra."""

from .index import ShardedIndex

__all__ = ["ShardedIndex"]


def __dir__() -> list[str]:
    """List only the public names. Importing a private module also makes it an attribute."""
    return [name for name in globals() if name in __all__ or name.startswith("__")]
