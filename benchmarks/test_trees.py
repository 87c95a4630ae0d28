"""The static tree, beside DaiSy's implementation of the same paper."""

from . import workloads
from .ours import OurTree
from .peers import DaisyCoconut
from .race import OURS, Entry, ours, race


def test_tree_build(sheet, start):
    workload, group = workloads.load("walk"), "walk, plain tree"
    tree, peers = ours(start(OurTree), queries=20), []
    workloads.resident(workload.rows)
    builds = [tree.process.call(OurTree.build, workload.path).seconds]
    if sheet.has(DaisyCoconut):
        peers.append(Entry(DaisyCoconut.title, start(DaisyCoconut), 5, slow=True))
        theirs = peers[0].process.call(DaisyCoconut.build, workload).result
    tree.process.call(OurTree.discard)
    builds.append(tree.process.call(OurTree.build, workload.path).seconds)

    seconds = sheet.seconds(f"{group}, build", OURS, builds)
    for peer in peers:
        ratio = sheet.seconds(f"{group}, build", peer.title, [theirs]) / seconds
        sheet.figure(f"{group}, build, against {peer.title}", ratio, "times as fast", "at least 3")
    race(sheet, f"{group}, one query", [tree, *peers], workload)
