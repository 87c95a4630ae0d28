import os

import pytest

import coconut_lsm
from coconut_lsm.kernels import cores

V1 = "4:memory:/other\n3:cpu,cpuacct:/docker/abc\n0::/\n"


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "limits", "expected"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "1000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/\n", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/\n", {"cpu.max": ""}, 64),
        ("0::/pod/a:b\n", {"pod/cpu.max": "400 100", "pod/a:b/cpu.max": "600 100"}, 4),
        ("0::/pod/a:b\n", {"pod/cpu.max": "max 100", "pod/a:b/cpu.max": "600 100"}, 6),
        ("0::/ours\n", {"theirs/cpu.max": "100 100"}, 64),
        (V1, version_1("cpu,cpuacct/docker/abc", 500_000), 5),
        (V1, version_1("cpu", 300_000), 3),
        (V1, version_1("cpu", -1), 64),
        (None, {}, 64),
    ],
)
def test_the_default_threads_keep_to_the_quota(membership, limits, expected, tmp_path, monkeypatch):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (contents | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for asked, threads in ((None, expected), (7, 7)):
        with coconut_lsm.open(None, length=4, threads=asked) as index:
            assert index._engine.options.threads == threads
