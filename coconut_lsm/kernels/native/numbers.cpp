// Splits lines of delimited text into numbers and texts. kernels/numbers.py states the contract.
#include <nanobind/stl/string_view.h>

#include <algorithm>
#include <cctype>
#include <cfloat>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <optional>
#include <string_view>
#include <vector>

#include "binding.hpp"

using namespace coconut;

namespace {

// A column of text: each cell once, in order of appearance, and which of them each row holds.
class Texts {
public:
    std::vector<std::string_view> distinct;
    std::vector<int64_t> codes;

    void add(std::string_view cell) {
        if (2 * distinct.size() >= slots_.size()) {
            slots_.assign(std::max(size_t(64), 4 * slots_.size()), -1);
            for (size_t code = 0; code < distinct.size(); ++code) {
                slot(distinct[code]) = int64_t(code);
            }
        }
        int64_t& code = slot(cell);
        if (code < 0) {
            code = int64_t(distinct.size()), distinct.push_back(cell);
        }
        codes.push_back(code);
    }

private:
    std::vector<int64_t> slots_;  // a hash table of codes, whose size is a power of two

    int64_t& slot(std::string_view cell) {
        for (size_t at = std::hash<std::string_view>()(cell);; ++at) {
            int64_t& code = slots_[at & (slots_.size() - 1)];
            if (code < 0 || distinct[size_t(code)] == cell) {
                return code;
            }
        }
    }
};

struct Cells {
    std::vector<double> numbers;
    std::vector<Texts> texts;
};

std::string_view trimmed(std::string_view field) {
    while (!field.empty() && field.front() == ' ') {
        field.remove_prefix(1);
    }
    while (!field.empty() && field.back() == ' ') {
        field.remove_suffix(1);
    }
    return field;
}

std::optional<double> number(std::string_view field, char decimal) {
    char copy[64];
    if (field.size() >= sizeof copy || field.back() == ')') {
        return {};  // C reads "nan(x)"
    }
    if (field.size() > 1 && field[0] == '+' && field[1] != '-') {
        field.remove_prefix(1);
    }
    const char* begin = field.data();
    if (decimal != '.') {
        if (field.find('.') != field.npos) {
            return {};
        }
        std::replace_copy(field.begin(), field.end(), copy, decimal, '.');
        begin = copy;
    }
    double value;
#ifdef __cpp_lib_to_chars
    const auto [end, error] = std::from_chars(begin, begin + field.size(), value);
    if (error != std::errc() || end != begin + field.size()) {
        return {};
    }
#else  // strtod also reads hexadecimal, and follows the locale
    if (field.find_first_of("xX") != field.npos || field[0] == '+') {
        return {};
    }
    if (begin != copy) {
        std::copy(field.begin(), field.end(), copy);
    }
    copy[field.size()] = 0;
    if (std::count(copy, copy + field.size(), ',')) {
        return {};
    }
    char* end;
    value = std::strtod(copy, &end);
    if (end != copy + field.size()) {
        return {};
    }
#endif
    return value;
}

// Appends the digits at `at` to the mantissa, which wraps round if there are over 19 in all.
[[gnu::always_inline]] inline const char* digits(const char* at, const char* end,
                                                 uint64_t& mantissa) {
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    // Eight at a time, with no branch on how many there are, which no processor can predict.
    static constexpr uint64_t tens[] = {1,      10,      100,      1000,     10000,
                                        100000, 1000000, 10000000, 100000000};
    for (uint64_t word; end - at >= 8; at += 8) {
        std::memcpy(&word, at, 8);
        word ^= 0x3030303030303030;
        const uint64_t others = ((word + 0x7676767676767676) | word) & 0x8080808080808080;
        const unsigned count = others ? unsigned(__builtin_ctzll(others)) / 8 : 8;
        if (!count) {
            return at;
        }
        word <<= 64 - 8 * count;
        word = (word * (10 * 256 + 1) >> 8) & 0x00ff00ff00ff00ff;
        word = (word * (100 * 65536 + 1) >> 16) & 0x0000ffff0000ffff;
        mantissa = mantissa * tens[count] + (word * ((uint64_t(10000) << 32) + 1) >> 32);
        if (others) {
            return at + count;
        }
    }
#endif
    for (; at != end && unsigned(*at - '0') < 10; ++at) {
        mantissa = mantissa * 10 + unsigned(*at - '0');
    }
    return at;
}

constexpr double kTens[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                            1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

// Reads a number whose digits and power of ten are both exact in floating point, so that one
// operation rounds it correctly. Returns where it ends, or null for any other field.
inline const char* short_number(const char* at, const char* end, char decimal, double& value) {
    if (at == end) {
        return nullptr;
    }
    const bool negative = *at == '-';
    const char* first = at + negative;
    uint64_t mantissa = 0;
    at = digits(first, end, mantissa);
    ptrdiff_t count = at - first, power = 0;
    if (at != end && *at == decimal) {
        first = at + 1;
        at = digits(first, end, mantissa);
        count += at - first, power = first - at;
    }
    if (count < 1 || count > 19) {
        return nullptr;
    }
    if (end - at > 2 && (*at == 'e' || *at == 'E') && (at[1] == '-' || at[1] == '+')) {
        uint64_t exponent = 0;
        first = at + 2;
        at = digits(first, std::min(end - first, ptrdiff_t(3)) + first, exponent);
        if (at == first) {
            return nullptr;
        }
        power += first[-1] == '-' ? -ptrdiff_t(exponent) : ptrdiff_t(exponent);
    }
    if (power < -22 || power > 22) {
        return nullptr;
    }
    const double scale = kTens[std::abs(power)];
    if (FLT_EVAL_METHOD == 0 && mantissa <= uint64_t(1) << 53) {
        value = power > 0 ? double(int64_t(mantissa)) * scale : double(int64_t(mantissa)) / scale;
    } else {
#if defined(__x86_64__) && LDBL_MANT_DIG == 64  // rounding a second time is right, but for ties
        const long double wide =
            power > 0 ? (long double)mantissa * scale : (long double)mantissa / scale;
        uint16_t lowest;
        std::memcpy(&lowest, &wide, sizeof lowest);
        if ((lowest & 0x7ff) == 0x400) {
            return nullptr;
        }
        value = double(wide);
#else
        return nullptr;
#endif
    }
    value = std::copysign(value, 0.5 - negative);
    return at;
}

bool split_line(std::string_view line, char delimiter, char decimal, std::string_view roles,
                Cells& cells) {
    const char *at = line.data(), *end = at + line.size();
    auto texts = cells.texts.begin();
    bool is_data = false;  // and not a blank row or a comment
    for (size_t column = 0; column < roles.size(); ++column) {
        if (column && (at == end || *at++ != delimiter)) {
            return false;
        }
        const char* start = at;
        while (at != end && *at == ' ') {
            ++at;
        }
        const bool quoted = at != end && *at == '"';
        if (quoted || delimiter == ' ') {
            start = at += quoted;
        }
        const char stop = quoted ? '"' : delimiter;
        if (double value; roles[column] == 'n' && stop != decimal) {
            const char* after = short_number(at, end, decimal, value);
            if (after && (after == end ? !quoted : *after == stop)) {
                cells.numbers.push_back(value);
                at = after + quoted, is_data = true;
                continue;
            }
        }
        while (at != end && *at != stop) {
            ++at;
        }
        const std::string_view field(start, size_t(at - start));
        if (quoted && at++ == end) {
            return false;
        }

        if (roles[column] == 't') {
            texts++->add(field);
            is_data |= !field.empty() && std::isalnum(field[0] & 0x80 ? 0 : field[0]);
        } else if (const auto bare = trimmed(field); bare.empty()) {
            if (roles[column] == 'n') {
                cells.numbers.push_back(NAN);
            }
        } else if (roles[column] == 'n') {
            const auto value = number(bare, decimal);
            if (!value) {
                return false;
            }
            cells.numbers.push_back(*value);
            is_data = true;
        } else if (roles[column] == 'e') {
            return false;
        }
    }
    while (delimiter == ' ' && at != end && *at == ' ') {
        ++at;
    }
    return at == end && is_data;
}

bool split(std::string_view text, char delimiter, char decimal, std::string_view roles,
           Cells& cells) noexcept try {
    cells.numbers.reserve(text.size() / 4);
    cells.texts.resize(size_t(std::count(roles.begin(), roles.end(), 't')));
    while (!text.empty()) {
        const size_t size = std::min(text.find('\n'), text.size());
        std::string_view line = text.substr(0, size);
        text.remove_prefix(std::min(size + 1, text.size()));
        if (!line.empty() && line.back() == '\r') {
            line.remove_suffix(1);
        }
        if (line.find('\r') != line.npos || !split_line(line, delimiter, decimal, roles, cells)) {
            return false;
        }
    }
    return true;
} catch (const std::bad_alloc&) {
    return false;
}

nb::object split_table(std::string_view text, char delimiter, char decimal,
                       std::string_view roles) {
    Cells cells;
    PyThreadState* state = PyEval_SaveThread();
    const bool regular = split(text, delimiter, decimal, roles, cells);
    take_gil(state);
    if (!regular) {
        return nb::none();
    }
    nb::list columns;
    for (const Texts& texts : cells.texts) {
        nb::list distinct;
        for (const auto cell : texts.distinct) {
            distinct.append(nb::str(cell.data(), cell.size()));
        }
        columns.append(nb::make_tuple(distinct, to_bytearray(texts.codes)));
    }
    return nb::make_tuple(to_bytearray(cells.numbers), columns);
}

}  // namespace

void bind_numbers(nb::module_& module) { module.def("split_table", split_table); }
