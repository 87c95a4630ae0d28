"""From the files to a State: the manifest's runs, then a replay of the logs that it names."""

from ..storage import manifest
from ..storage.folder import Folder
from ..storage.log import Contents, Log
from ..storage.manifest import Manifest
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from .state import State


def recover(
    folder: Folder, content: Manifest, summarizer: Summarizer, known: State | None = None
) -> State:
    """Changes no file. Runs that `known` has open are shared, with the pages they have checked."""
    state = State(Settings(**content["settings"]), summarizer, content)
    opened = {live.run.description["salt"]: live.run for live in known.runs} if known else {}
    for entry in content["runs"]:
        run = opened.get(entry["description"]["salt"]) or manifest.open_run(
            folder, entry, summarizer
        )
        state.runs.append(manifest.with_dead(run, entry))
    for log in manifest.open_logs(folder, content):
        if state.memtables:
            state.freeze()
        replay(state, log)
    return state


def replay(state: State, log: Log) -> None:
    """Build a log's memtable from its first record."""
    log.contents = Contents()
    state.start_memtable(log)
    catch_up(state, 0)


def catch_up(state: State, start: int) -> None:
    log = state.memtables[-1].log
    for record in log.live_records(state.summarizer, start):
        log.contents.include(record)
        state.apply(record)
