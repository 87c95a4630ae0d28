"""Discords, motifs and the matrix profile, against STUMPY, and where nothing prunes."""

import numpy as np
import pytest

from . import TINY, sized, truth, workloads
from .ours import OurRecordings, Ours
from .peers import Peer
from .workloads import LENGTH

SAMPLES, LONG, SERIES = sized(300_000, 500), sized(4_000_000, 600), sized(50_000, 50)
TOP, EXCLUSION = 3, LENGTH // 4
QUESTIONS = {"discords": TOP, "motifs": TOP, "neighbors": 1}


class Stump(Peer):
    title, module, package = "stumpy.stump", "stumpy", "stumpy"

    def profile(self, samples):
        return self.library.stump(samples, LENGTH)[:, 0].astype(float)


def mine(us, rows, question):
    """From creating the index to the answer."""
    us.open()
    us.add(rows)
    return getattr(us.index, question)(QUESTIONS[question]).distances.ravel()


def timed(sheet, start, group, rows, questions=QUESTIONS, rounds=1):
    """For each question, the median seconds and the distances."""
    kind, answers = OurRecordings if rows.ndim == 1 else Ours, {}
    for question in questions:
        calls = []
        for _ in range(rounds):
            with start(kind, sync=False) as us:
                calls.append(us.call(mine, rows, question))
        seconds = sheet.seconds(group, question, [call.seconds for call in calls])
        answers[question] = seconds, calls[0].result
    return answers


@pytest.mark.parametrize("name", sized(["ecg", "seismic", "astro"], ["ecg"]))
def test_against_stump(sheet, start, name):
    samples = workloads.recording(name, SAMPLES)[:SAMPLES]
    answers = timed(sheet, start, name, samples, rounds=sized(3, 1))
    profile = answers["neighbors"][1]
    discords = truth.matches(-profile, EXCLUSION, TOP)
    assert answers["discords"][1].tolist() == profile[discords].tolist()
    assert answers["motifs"][1][0] == profile.min()
    if not sheet.has(Stump):
        return
    peer = start(Stump, env={"NUMBA_DISABLE_JIT": "1"} if TINY else {})
    centred = workloads.normalized(samples)  # or astro's level would cost STUMPY its digits
    peer.call(Stump.profile, centred[: LENGTH + 2 * EXCLUSION + 9])  # compiles
    theirs = peer.call(Stump.profile, centred)
    sheet.seconds(name, Stump.title, [theirs.seconds])
    for question, (seconds, _) in answers.items():
        target = "at least 20" if name != "astro" and question != "neighbors" else None
        measure = f"{name}: {question}, against {Stump.title}"
        sheet.figure(measure, theirs.seconds / seconds, "times as fast", target)
    agreeing = np.isclose(profile, theirs.result, rtol=1e-5, atol=1e-4).mean()
    sheet.figure(f"{name}: distances that agree", 100 * agreeing, "%", "100")


def test_noise_and_size(sheet, start):
    random = np.random.default_rng(0)
    timed(sheet, start, f"noise, {SAMPLES:,} samples", random.standard_normal(SAMPLES))
    if not TINY:
        timed(sheet, start, f"{SERIES:,} walks", workloads.walks(SERIES))
        samples = workloads.recording("ecg", LONG)[:LONG]
        timed(sheet, start, f"ecg, {LONG:,} samples", samples, ["discords"])
    noise = random.standard_normal((SERIES, LENGTH), np.float32)
    timed(sheet, start, f"{SERIES:,} series of noise", noise)
