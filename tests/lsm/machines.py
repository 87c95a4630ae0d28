"""What the state machines of series and of recordings share: settings, upkeep and readers."""

import copy
import itertools
import shutil
import tempfile

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from coconut_lsm import kernels
from tests.conftest import SOAK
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


class Machine(RuleBasedStateMachine):
    """A subclass gives `opener` and `agrees(handle, model)`. `model` is a dictionary."""

    def __init__(self):
        super().__init__()
        self.folder, self.patch = tempfile.mkdtemp(), pytest.MonkeyPatch()
        self.index, self.model, self.fixed = None, {}, None
        self.draws = itertools.count()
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
