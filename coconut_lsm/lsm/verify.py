"""Checking an index's files."""

from ..storage import manifest
from ..storage.folder import Folder, clear_errors
from ..storage.log import Log
from ..storage.verify import verify_log, verify_run
from ..summary._summarizer import Summarizer


def verify(folder: Folder, summarizer: Summarizer) -> None:
    """Check the files as they are on disk, whatever this handle has already seen of them."""
    verified: set[int] = set()

    def check(content: manifest.Manifest) -> None:
        # Open everything first, so that a merge has little time to take a file away.
        runs = [entry.open(folder, summarizer) for entry in content.runs]
        for log in [Log.open(folder, entry) for entry in content.logs]:
            verify_log(log, summarizer, growing=True)
        for run in runs:
            if run.description.salt not in verified:
                verify_run(run)
                verified.add(run.description.salt)

    with clear_errors(folder.path):
        manifest.consistently(folder, check)
