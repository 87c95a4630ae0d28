// Compiled once for each instruction set, so nothing here instantiates a standard template.
//
// Let B be the norm of the two stretches that share a transform. A window's product with a unit
// vector, and its norm about its mean, are together off by less than slack = B * error(size):
// three transforms of at most nine stages lose 150 float32 roundings of B, and the running sums
// lose 8 * size float64 roundings of B^2. So a spike loosens only the bounds near it.
#include "scan_loops.hpp"

#include <cstdint>
#include <cstring>

#define EACH_LANE for (size_t l = 0; l < kStretches; ++l)
#define INLINE inline __attribute__((always_inline))

namespace coconut {
namespace {

template <class T>
INLINE T least(T a, T b) {
    return a < b ? a : b;
}
template <class T>
INLINE T greatest(T a, T b) {
    return a > b ? a : b;
}

bool scale(const double* __restrict values, size_t count, size_t size, float* __restrict out,
           Scaling& scaling) {
    constexpr double infinity = __builtin_inf();
    typedef double Four __attribute__((vector_size(32), aligned(8)));
    Four lows[2] = {Four{} + infinity, Four{} + infinity}, highs[2] = {-lows[0], -lows[0]},
         sums[2] = {};
    size_t i = 0;
    for (; i + 8 <= count; i += 8) {
        for (size_t v = 0; v < 2; ++v) {
            const Four value = *reinterpret_cast<const Four*>(values + i + 4 * v);
            lows[v] = value < lows[v] ? value : lows[v],
            highs[v] = value > highs[v] ? value : highs[v];
            sums[v] += value;
        }
    }
    double low = infinity, high = -infinity, sum = 0, known = double(count);
    for (; i < count; ++i) {
        low = least(values[i], low), high = greatest(values[i], high), sum += values[i];
    }
    for (i = 0; i < 8; ++i) {
        low = least<double>(lows[i / 4][i % 4], low),
        high = greatest<double>(highs[i / 4][i % 4], high), sum += sums[i / 4][i % 4];
    }
    if (sum != sum) {
        for (i = 0, sum = known = 0; i < count; ++i) {
            if (values[i] == values[i]) {
                sum += values[i], ++known;
            }
        }
    }

    const bool flat = !(low < high),
               unknown = !flat && (greatest(-low, high) > 1e150 || high - low < 1e-150);
    if (flat || unknown) {
        scaling = {flat && known ? low : 0, 0, flat, unknown};
        std::memset(out, 0, size * sizeof *out);
    } else {
        const double centre = least(high, greatest(low, sum / known)), inverse = 1 / (high - low);
        scaling = {centre, high - low, false, false};
        for (i = 0; i < count; ++i) {
            const float sample = float((values[i] - centre) * inverse);
            out[i] = __builtin_fabsf(sample) > 1e-18f ? sample : 0;  // not NaN, nor slow to square
        }
        std::memset(out + count, 0, (size - count) * sizeof *out);
    }
    return known < count;
}

typedef float Quad __attribute__((vector_size(16), aligned(4)));

void interleave(const float* stretches, size_t stride, size_t size, Lanes* out) {
    for (size_t i = 0; i < size; i += 4) {
        for (size_t l = 0; l < kStretches; l += 4) {
            Quad in[4];
            for (size_t n = 0; n < 4; ++n) {
                in[n] = *reinterpret_cast<const Quad*>(stretches + (l + n) * stride + i);
            }
            const Quad a{in[0][0], in[1][0], in[0][1], in[1][1]},
                b{in[2][0], in[3][0], in[2][1], in[3][1]};
            const Quad c{in[0][2], in[1][2], in[0][3], in[1][3]},
                d{in[2][2], in[3][2], in[2][3], in[3][3]};
            *reinterpret_cast<Quad*>(out[i].at + l) = Quad{a[0], a[1], b[0], b[1]};
            *reinterpret_cast<Quad*>(out[i + 1].at + l) = Quad{a[2], a[3], b[2], b[3]};
            *reinterpret_cast<Quad*>(out[i + 2].at + l) = Quad{c[0], c[1], d[0], d[1]};
            *reinterpret_cast<Quad*>(out[i + 3].at + l) = Quad{c[2], c[3], d[2], d[3]};
        }
    }
}

typedef float Eight __attribute__((vector_size(32)));
struct __attribute__((may_alias)) Pair {
    Eight re, im;
};

INLINE Pair operator+(const Pair& a, const Pair& b) { return {a.re + b.re, a.im + b.im}; }
INLINE Pair operator-(const Pair& a, const Pair& b) { return {a.re - b.re, a.im - b.im}; }
INLINE Pair times_i(const Pair& a) { return {-a.im, a.re}; }
INLINE Pair times(const Pair& a, Complex w) {
    return {a.re * w.re - a.im * w.im, a.re * w.im + a.im * w.re};
}
INLINE Pair times_conjugate(const Pair& a, Complex w) {
    return {a.re * w.re + a.im * w.im, a.im * w.re - a.re * w.im};
}

// A radix-4 butterfly, in place. The inverse has the opposite `kForward`.
template <bool kForward>
INLINE void butterfly(Pair& a, Pair& b, Pair& c, Pair& d) {
    const Pair even = a + c, odd = b + d, near = a - c, far = times_i(b - d);
    a = even + odd, c = even - odd;
    b = kForward ? near - far : near + far, d = kForward ? near + far : near - far;
}

INLINE void split(const Pair* from, Pair* x, size_t quarter, const Complex* w) {
    for (size_t j = 0; j < quarter; ++j, w += 3) {
        Pair a = from[j], b = from[j + quarter], c = from[j + 2 * quarter],
             d = from[j + 3 * quarter];
        butterfly<true>(a, b, c, d);
        x[j] = a, x[j + quarter] = times(b, w[0]), x[j + 2 * quarter] = times(c, w[1]),
        x[j + 3 * quarter] = times(d, w[2]);
    }
}

INLINE void join(Pair* x, size_t quarter, const Complex* w) {
    for (size_t j = 0; j < quarter; ++j, w += 3) {
        Pair a = x[j], b = times_conjugate(x[j + quarter], w[0]),
             c = times_conjugate(x[j + 2 * quarter], w[1]),
             d = times_conjugate(x[j + 3 * quarter], w[2]);
        butterfly<false>(a, b, c, d);
        x[j] = a, x[j + quarter] = b, x[j + 2 * quarter] = c, x[j + 3 * quarter] = d;
    }
}

void forward(Pair* x, size_t size, const Complex* twiddles) {
    if (size == 2) {
        const Pair a = x[0], b = x[1];
        x[0] = a + b, x[1] = a - b;
    } else if (size > 2) {
        split(x, x, size / 4, twiddles);
        for (size_t q = 0; q < 4; ++q) {
            forward(x + q * size / 4, size / 4, twiddles + size / 4 * 3);
        }
    }
}

void transform(Lanes* samples, size_t size, const Complex* twiddles) {
    forward(reinterpret_cast<Pair*>(samples), size, twiddles);
}

// Forward, times the spectrum's conjugate, and back, depth first so that small parts stay in cache.
void correlate(const Pair* from, Pair* x, size_t size, const Complex* twiddles,
               const Complex* spectrum) {
    const size_t quarter = size / 4;
    split(from, x, quarter, twiddles);
    for (size_t at = 0; at < size; at += quarter) {
        Pair* y = x + at;
        const Complex* s = spectrum + at;
        if (quarter == 2) {
            const Pair a = times_conjugate(y[0] + y[1], s[0]),
                       b = times_conjugate(y[0] - y[1], s[1]);
            y[0] = a + b, y[1] = a - b;
        } else if (quarter == 4) {
            Pair a = y[0], b = y[1], c = y[2], d = y[3];
            butterfly<true>(a, b, c, d);
            a = times_conjugate(a, s[0]), b = times_conjugate(b, s[1]),
            c = times_conjugate(c, s[2]), d = times_conjugate(d, s[3]);
            butterfly<false>(a, b, c, d);
            y[0] = a, y[1] = b, y[2] = c, y[3] = d;
        } else {
            correlate(y, y, quarter, twiddles + 3 * quarter, s);
        }
    }
    join(x, quarter, twiddles);
}

// The sum and the sum of squares of each lane's window, as it slides.
struct Windows {
    Windows(const Lanes* samples, size_t size, size_t length, const Scaling* scalings)
        : inverse(1.0 / length) {
        float energy[kStretches] = {};
        for (size_t i = 0; i < size; ++i) {
            EACH_LANE energy[l] += samples[i].at[l] * samples[i].at[l];
        }
        const double error =
            1.05 * (1e-5 + __builtin_sqrt(8 * 1.2e-16 * size));  // `energy` is rounded too
        EACH_LANE slack[l] =
            scalings[l].unknown ? 1e30f : float(error * __builtin_sqrt(energy[l] + energy[l ^ 8]));
        for (size_t i = 0; i + 1 < length; ++i) {
            add(samples[i]);
        }
    }
    INLINE void add(const Lanes& in) {
        EACH_LANE {
            const double x = in.at[l];
            sum[l] += x, squares[l] += x * x;
        }
    }
    INLINE void remove(const Lanes& out) {
        EACH_LANE {
            const double x = out.at[l];
            sum[l] -= x, squares[l] -= x * x;
        }
    }
    INLINE double spread(size_t l) const {
        return squares[l] - sum[l] * sum[l] * inverse;
    }  // the squared norm

    double sum[kStretches] = {}, squares[kStretches] = {};
    float slack[kStretches];
    const double inverse;
};

// With distances off by at most t, (d - t)^2 >= (1 - kShare) d^2 - t^2 / kShare needs no root.
constexpr double kShare = 1e-4, kLargest = 1e35;

void euclidean(const Lanes* __restrict samples, size_t size, const Scaling* scalings,
               const Pattern& pattern, const Complex* twiddles, Lanes* __restrict products,
               Lanes* __restrict bounds) {
    const size_t length = pattern.length, count = size - length + 1;
    correlate(reinterpret_cast<const Pair*>(samples), reinterpret_cast<Pair*>(products), size,
              twiddles, pattern.spectrum);
    Windows windows(samples, size, length, scalings);
    const float points = float(length);
    // The roots and divisions have a loop of their own, in which many are under way at once.
    const auto slide_with_norms = [&](auto bound) __attribute__((always_inline)) {
        constexpr size_t kStep = 32;
        Lanes spreads[kStep];
        for (size_t first = 0; first < count; first += kStep) {
            const size_t some = least(kStep, count - first);
            for (size_t n = 0, i = first; n < some; ++n, ++i) {
                windows.add(samples[i + length - 1]);
                EACH_LANE spreads[n].at[l] = float(windows.spread(l));
                windows.remove(samples[i]);
            }
            for (size_t n = 0, i = first; n < some; ++n, ++i) {
                EACH_LANE bounds[i].at[l] += bound(
                    products[i].at[l], __builtin_sqrtf(greatest(spreads[n].at[l], 1e-36f)), l);
            }
        }
    };
    if (pattern.normalize && pattern.flat) {
        slide_with_norms([&](float, float norm, size_t l) {
            return norm > windows.slack[l] + 1e-17f ? points : 0.0f;
        });
    } else if (pattern.normalize) {
        // A flat window lies where a correlation of a half would.
        float lowest[kStretches], highest[kStretches];
        EACH_LANE lowest[l] = scalings[l].flat ? 0.5f : -1,
                  highest[l] = scalings[l].flat ? 0.5f : 1;
        slide_with_norms([&](float product, float norm, size_t l) {
            const float correlation = (product + windows.slack[l]) / norm;
            return 2 * points * (1 - least(greatest(correlation, lowest[l]), highest[l]));
        });
    } else {
        double level[kStretches], scale[kStretches], margin[kStretches];
        EACH_LANE {
            const Scaling& own = scalings[l];
            const double slack = own.scale * windows.slack[l];
            const double off =
                slack +
                1e-14 * length * (__builtin_fabs(own.centre) + __builtin_fabs(pattern.mean));
            level[l] = own.centre - pattern.mean, scale[l] = own.scale;
            margin[l] = own.unknown ? __builtin_inf()
                                    : (2 * slack + 1e-10 * pattern.norm) * pattern.norm +
                                          slack * slack + off * off / kShare;
        }
        for (size_t i = 0; i < count; windows.remove(samples[i++])) {
            windows.add(samples[i + length - 1]);
            EACH_LANE {
                const double gap = level[l] + scale[l] * windows.sum[l] * windows.inverse;
                const double shape = scale[l] * (scale[l] * windows.spread(l) -
                                                 2 * pattern.norm * products[i].at[l]);
                const double square = gap * gap * points + shape + pattern.norm * pattern.norm;
                bounds[i].at[l] +=
                    float(least(greatest(square * (1 - kShare) - margin[l], 0.0), kLargest));
            }
        }
    }
}

// LB_Keogh of the means over each box, from running sums.
void warped(const Lanes* __restrict samples, size_t size, const Scaling* scalings,
            const Pattern& pattern, Lanes* scratch, Lanes* __restrict bounds) {
    struct __attribute__((may_alias)) Sums {
        double at[kStretches];
    };
    Sums* __restrict before = reinterpret_cast<Sums*>(scratch);
    before[0] = {};
    for (size_t i = 0; i < size; ++i) {
        EACH_LANE before[i + 1].at[l] = before[i].at[l] + samples[i].at[l];
    }
    const size_t length = pattern.length;
    const double root = __builtin_sqrt(double(length));
    Windows windows(samples, size, length, scalings);
    for (size_t i = 0; i + length <= size; windows.remove(samples[i++])) {
        windows.add(samples[i + length - 1]);
        double scale[kStretches], level[kStretches], off[kStretches], square[kStretches] = {};
        if (pattern.normalize) {
            EACH_LANE {
                const double slack = windows.slack[l];
                scale[l] =
                    root / greatest(__builtin_sqrt(greatest(windows.spread(l), 1e-60)), slack);
                level[l] = -windows.sum[l] * windows.inverse * scale[l],
                off[l] = 2 * slack * scale[l] + 1e-9;
            }
        } else {
            EACH_LANE {
                scale[l] = scalings[l].scale, level[l] = scalings[l].centre;
                const double sizes =
                    __builtin_fabs(level[l]) + __builtin_fabs(pattern.mean) + pattern.norm;
                off[l] = scalings[l].unknown ? __builtin_inf()
                                             : scale[l] * windows.slack[l] + 1e-14 * length * sizes;
            }
        }
        for (size_t box = 0; box < pattern.boxes; ++box) {
            const Sums &from = before[i + pattern.edges[box]],
                       &to = before[i + pattern.edges[box + 1]];
            const double points = double(pattern.edges[box + 1] - pattern.edges[box]),
                         inverse = 1 / points;
            const double low = pattern.low[box], high = pattern.high[box];
            EACH_LANE {
                const double mean = level[l] + scale[l] * inverse * (to.at[l] - from.at[l]);
                const double gap = mean - least(greatest(mean, low), high);
                square[l] += points * gap * gap;
            }
        }
        EACH_LANE {
            const double distance = greatest(__builtin_sqrt(square[l]) - off[l], 0.0);
            bounds[i].at[l] += float(least(distance * distance, kLargest));
        }
    }
}

void lowest(const Lanes* bounds, size_t count, Lanes& values, Lanes& places) {
    Eight least[2] = {Eight{} + __builtin_inff(), Eight{} + __builtin_inff()}, at[2] = {},
          place = {};
    for (size_t i = 0; i < count; ++i, place += 1) {
        for (size_t half = 0; half < 2; ++half) {
            const Eight bound = *reinterpret_cast<const Eight*>(bounds[i].at + 8 * half);
            at[half] = bound < least[half] ? place : at[half],
            least[half] = bound < least[half] ? bound : least[half];
        }
    }
    std::memcpy(&values, least, sizeof values);
    std::memcpy(&places, at, sizeof places);
}

size_t next_within(const Lanes* bounds, size_t start, size_t end, float most) {
    for (; start < end; ++start) {
        const Pair& both = *reinterpret_cast<const Pair*>(bounds + start);
        const auto within = (both.re <= most) | (both.im <= most);
        uint64_t words[4];
        std::memcpy(words, &within, sizeof words);
        if (words[0] | words[1] | words[2] | words[3]) {
            break;
        }
    }
    return start;
}

}  // namespace

const ScanLoops LOOPS_NAME = {scale, interleave, transform, euclidean, warped, lowest, next_within};

}  // namespace coconut
