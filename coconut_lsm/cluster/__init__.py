"""One index spread over the workers of a Dask cluster. Needs the `cluster` extra."""

from .index import ShardedIndex

__all__ = ["ShardedIndex"]
