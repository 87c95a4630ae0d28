"""The oracle for mining: a table of all pairs, and the rules as the manual words them."""

import numpy as np


class AllPairs:
    """`rows` are (count, channels, length), with NaN in those that do not count.

    `places` has each row's recording and offset. Series are each a recording of their own.
    """

    def __init__(self, rows, places, exclusion=0, normalize=True):
        rows, (groups, offsets) = np.array(rows, float), np.array(places).T
        self.near = (groups[:, None] == groups) & (abs(offsets[:, None] - offsets) <= exclusion)
        flat = rows.max(axis=2) == rows.min(axis=2)
        self.flat = flat.any(axis=1)
        if normalize:
            rows = rows - rows.min(axis=2, keepdims=True)
            rows /= np.where(flat, 1, rows.max(axis=2))[..., None]
            rows -= rows.mean(axis=2, keepdims=True)
            rows /= np.where(flat, 1, rows.std(axis=2))[..., None]
        table = np.array([np.sqrt(((rows - row) ** 2).sum(axis=(1, 2))) for row in rows])
        self.table = np.where(self.near | np.isnan(table), np.inf, table)
        self.varied = np.where(self.flat | self.flat[:, None], np.inf, self.table)

    @classmethod
    def of_series(cls, rows, normalize=True):
        rows = np.reshape(rows, (len(rows), -1, np.shape(rows)[-1]))
        return cls(rows, [(row, 0) for row in range(len(rows))], 0, normalize)

    @classmethod
    def of_recordings(cls, signals, length, exclusion, normalize=True, stride=1):
        rows, places = [], []
        for number, samples in enumerate(map(np.atleast_2d, signals)):
            for offset in range(samples.shape[1] - length + 1):
                rows.append(
                    samples[:, offset : offset + length] * (np.nan if offset % stride else 1)
                )
                places.append((number, offset))
        return cls(rows, places, exclusion, normalize)

    def check_neighbors(self, found, distances, k):
        """`found` has row numbers, or -1. Rounding may decide between rows that nearly tie."""
        columns = min(k, np.isfinite(self.table).sum(axis=1).max())
        assert_close(distances, np.sort(self.table, axis=1)[:, :columns])
        assert ((found < 0) == np.isinf(distances)).all()
        true = np.take_along_axis(self.table, found, axis=1)
        assert_close(distances, np.where(found < 0, np.inf, true))
        for row, own in zip(found.tolist(), distances.tolist(), strict=True):
            ranked = [pair for pair in zip(own, row, strict=True) if pair[1] >= 0]
            assert ranked == sorted(set(ranked))

    def check_discords(self, first, second, distances, k):
        """Each must be a right choice, given those before it."""
        profile = self.varied.min(axis=1)
        free = np.isfinite(profile)
        for row, other, distance in zip(first, second, distances, strict=True):
            assert free[row]
            assert_close([profile[free].max(), profile[row], self.varied[row, other]], distance)
            free &= ~self.near[row]
        assert len(first) == k or (len(first) < k and not free.any())

    def motifs(self, k, nearest=None):
        """`nearest` settles ties that only rounding decides: each row's neighbour and distance."""
        others, profile = nearest or (self.varied.argmin(axis=1), self.varied.min(axis=1))
        taken, pairs = np.zeros(len(profile), bool), []
        for row in np.argsort(profile, kind="stable"):
            if np.isfinite(profile[row]) and not taken[row] and not taken[others[row]]:
                taken |= self.near[row] | self.near[others[row]]
                pairs.append((min(row, others[row]), max(row, others[row])))
        return pairs[:k]

    def nearest_varied(self, found, distances):
        """From each row's whole ranking, which `check_neighbors` has passed."""
        allowed = np.where(self.flat[found] | self.flat[:, None], np.inf, distances)
        rows, best = np.arange(len(found)), allowed.argmin(axis=1)
        return found[rows, best], allowed[rows, best]


def assert_close(found, right):
    np.testing.assert_allclose(found, right, rtol=1e-7, atol=1e-6)
