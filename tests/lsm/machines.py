"""What the state machines of series and of recordings share: settings, upkeep, readers, watches."""

import copy
import itertools
import shutil
import tempfile
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from coconut_lsm import internal, kernels
from tests import oracle
from tests.conftest import SOAK
from tests.handles import alerts
from tests.lsm.shrinking import shrink

SEEDS = st.integers(0, 2**32)
STORED = {
    "length": st.sampled_from([2, 5, 8, 17, 24]),
    "channels": st.sampled_from([1, 3, 1, 2, 5]),
    "normalize": st.sampled_from([True, True, False]),
    "summary": st.sampled_from(["sax", "dft"]),
    "segments": st.sampled_from([16, 1, 3, 64]),
    "leaf_size": st.sampled_from([64, 1, 7, 100]),
}
HANDLE = st.fixed_dictionaries(
    {
        "memory": st.sampled_from(["1B", "64KB", "1GB"]),
        "threads": st.sampled_from([1, 3]),
        "kernel_set": st.sampled_from(kernels.available()[::-1]),
    }
)


def pick(random, choices):
    """Unlike `random.choice`, it leaves the types alone."""
    return choices[random.integers(len(choices))]


@dataclass
class Consumer:
    """A standing query, through all the watches that go on from each other's cursors."""

    patterns: np.ndarray
    options: dict
    radius: float
    seen: dict  # the subclass's note of what is no longer owed
    watch: object = None
    read_only: bool = False


class Machine(RuleBasedStateMachine):
    """`model` is a dictionary. A subclass gives `opener`, `agrees(handle, model)`, and for watches,
    `standing_query(random)` and `check_alerts(consumer, polls)`.
    """

    def __init__(self):
        super().__init__()
        self.folder, self.patch = tempfile.mkdtemp(), pytest.MonkeyPatch()
        self.index, self.model, self.fixed = None, {}, None
        self.draws, self.consumers = itertools.count(), []
        self.reader, self.refreshes = None, itertools.cycle([True, True, False, False, True])

    def create(self, stored, handle, shrunk):
        if shrunk:
            shrink(self.patch)
        self.length, self.normalize = stored["length"], stored["normalize"]
        self.channels = stored["channels"]
        self.open(**handle, **stored)
        self.reader = self.opener(self.folder, read_only=True)

    def random(self, seed):
        """Hypothesis often repeats a seed, which would repeat the step."""
        return np.random.default_rng([seed, next(self.draws)])

    def open(self, kernel_set, **options):
        self.patch.setenv("COCONUT_KERNELS", kernel_set)
        self.index = self.opener(self.folder, sync=False, **options)

    @rule(step=st.sampled_from(["flush", "flush", "compact"]))
    def tend(self, step):
        getattr(self.index, step)()

    @rule(handle=HANDLE)
    def reopen(self, handle):
        with self.opener(self.folder, read_only=True) as replayed:
            self.agrees(replayed, self.model)
            replayed.verify()
        self.index.close()
        self.open(**handle)
        for consumer in self.consumers:
            if not consumer.read_only:
                self.resume(consumer, self.watch_random)

    def start_watching(self, seed):
        self.watch_random = np.random.default_rng(seed)
        self.replace_a_watch(seed)

    @rule(seed=SEEDS)
    def replace_a_watch(self, seed):
        random = np.random.default_rng([seed, len(self.model)])
        patterns, options, seen = self.standing_query(random)
        points, flat = patterns[0].size, oracle.has_flat_channel(patterns).any()
        least = pick(random, [0.85, 0.35, -0.95])
        radius = np.sqrt(2 * points * (1 - least)) * (1 if self.normalize else 20)
        if self.normalize and not flat and not options["dtw"] and random.random() < 0.5:
            options |= {"correlation": least, "skip_flat": True}
        else:
            options |= {"radius": radius, "skip_flat": random.random() < 0.3}
        self.consumers = [*self.consumers[-1:], Consumer(patterns, options, radius, seen)]
        self.resume(self.consumers[-1], random)

    def resume(self, consumer, random):
        cursor, consumer.read_only = consumer.watch and consumer.watch.cursor, random.random() < 0.3
        handle = self.opener(self.folder, read_only=True) if consumer.read_only else self.index
        consumer.watch = handle.watch(consumer.patterns, cursor=cursor, **consumer.options)
        internal.bound_polls(consumer.watch, pick(random, [20, 10**6]))

    @invariant()
    def watches_report_each_match_once(self):
        """A consumer may fall behind by some steps, and may resume in the middle of a backlog."""
        random = self.watch_random
        for consumer in self.consumers:
            if random.random() < 0.5:
                first = consumer.watch.poll()
                if random.random() < 0.5:
                    self.resume(consumer, random)
                rest = alerts.drained(consumer.watch)
                self.check_alerts(consumer, [[a, *b] for a, b in zip(first, rest, strict=True)])

    @rule()
    def check_the_last_snapshot_and_take_another(self):
        if self.fixed:
            self.agrees(*self.fixed)
        self.fixed = self.index.snapshot(), copy.copy(self.model)

    @invariant()
    def holds_what_the_model_holds(self):
        self.agrees(self.index, self.model)

    @invariant()
    def has_a_sound_structure(self):
        self.index.verify()

    @invariant()
    def a_reader_catches_up_with_one_step_or_several(self):
        if next(self.refreshes):
            self.reader.refresh()
            self.agrees(self.reader, self.model)

    def teardown(self):
        try:
            for handle in (self.index, self.reader):
                if handle is not None:
                    handle.close()
        finally:
            self.patch.undo()
            shutil.rmtree(self.folder)


def run(machine, examples, soak, steps=40):
    chosen = settings(max_examples=examples * (soak if SOAK else 1), stateful_step_count=steps)
    run_state_machine_as_test(machine, settings=chosen)
