// Splits lines of delimited text into numbers and texts. kernels/numbers.py states the contract.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string_view.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdlib>
#include <optional>
#include <string_view>
#include <vector>

namespace nb = nanobind;

void regain_gil(PyThreadState* state);  // in module.cpp

namespace {

struct Cells {
    std::vector<double> numbers;
    std::vector<std::string_view> texts;
};

std::string_view trimmed(std::string_view field) {
    while (!field.empty() && field.front() == ' ') field.remove_prefix(1);
    while (!field.empty() && field.back() == ' ') field.remove_suffix(1);
    return field;
}

std::optional<double> number(std::string_view field, char decimal) {
    char copy[64];
    if (field.size() >= sizeof copy || field.back() == ')') return {};  // C reads "nan(x)"
    if (field.size() > 1 && field[0] == '+' && field[1] != '-') field.remove_prefix(1);
    const char* begin = field.data();
    if (decimal != '.') {
        if (field.find('.') != field.npos) return {};
        std::replace_copy(field.begin(), field.end(), copy, decimal, '.');
        begin = copy;
    }
    double value;
#ifdef __cpp_lib_to_chars
    const auto [end, error] = std::from_chars(begin, begin + field.size(), value);
    if (error != std::errc() || end != begin + field.size()) return {};
#else  // strtod also reads hexadecimal, and follows the locale
    if (field.find_first_of("xX") != field.npos || field[0] == '+') return {};
    if (begin != copy) std::copy(field.begin(), field.end(), copy);
    copy[field.size()] = 0;
    if (std::count(copy, copy + field.size(), ',')) return {};
    char* end;
    value = std::strtod(copy, &end);
    if (end != copy + field.size()) return {};
#endif
    return value;
}

bool split_line(std::string_view line, char delimiter, char decimal, std::string_view roles, Cells& cells) {
    const char *at = line.data(), *end = at + line.size();
    bool any_number = false;
    for (size_t column = 0; column < roles.size(); ++column) {
        if (column && (at == end || *at++ != delimiter)) return false;
        const char* start = at;
        while (at != end && *at == ' ') ++at;
        const bool quoted = at != end && *at == '"';
        if (quoted || delimiter == ' ') start = at += quoted;
        const char stop = quoted ? '"' : delimiter;
        while (at != end && *at != stop) ++at;
        const std::string_view field(start, size_t(at - start));
        if (quoted && at++ == end) return false;

        if (roles[column] == 't') {
            cells.texts.push_back(field);
        } else if (const auto bare = trimmed(field); bare.empty()) {
            if (roles[column] == 'n') cells.numbers.push_back(NAN);
        } else if (roles[column] == 'n') {
            const auto value = number(bare, decimal);
            if (!value) return false;
            cells.numbers.push_back(*value);
            any_number = true;
        } else if (roles[column] == 'e') {
            return false;
        }
    }
    while (delimiter == ' ' && at != end && *at == ' ') ++at;
    return at == end && any_number;
}

bool split(std::string_view text, char delimiter, char decimal, std::string_view roles, Cells& cells) noexcept try {
    while (!text.empty()) {
        const size_t size = std::min(text.find('\n'), text.size());
        std::string_view line = text.substr(0, size);
        text.remove_prefix(std::min(size + 1, text.size()));
        if (!line.empty() && line.back() == '\r') line.remove_suffix(1);
        if (line.find('\r') != line.npos || !split_line(line, delimiter, decimal, roles, cells)) return false;
    }
    return true;
} catch (const std::bad_alloc&) {
    return false;
}

nb::object split_table(std::string_view text, char delimiter, char decimal, std::string_view roles) {
    Cells cells;
    PyThreadState* state = PyEval_SaveThread();
    const bool regular = split(text, delimiter, decimal, roles, cells);
    regain_gil(state);
    if (!regular) return nb::none();
    nb::list texts;
    for (const auto field : cells.texts) texts.append(nb::str(field.data(), field.size()));
    return nb::make_tuple(nb::bytearray(cells.numbers.data(), cells.numbers.size() * sizeof(double)), texts);
}

}  // namespace

void bind_numbers(nb::module_& module) { module.def("split_table", split_table); }
