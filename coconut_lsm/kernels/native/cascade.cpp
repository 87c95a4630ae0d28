#include "cascade.hpp"

#include "hash.hpp"

namespace coconut {

namespace {

constexpr size_t kDense = 12;  // rows of a block that make it worth one pass over them
constexpr size_t kFruitless = 16;
// Laying a block out pays from this many queries, and then for those that want this many rows.
constexpr size_t kCrowd = 3, kSpreadRows = 24;
constexpr size_t kMostPatience = 16384;  // bounds a thread's memory

void prefetch(const uint8_t* at, size_t bytes) {
    bytes = std::min<size_t>(bytes, 1024);
    for (size_t line = 0; line < bytes; line += 64) __builtin_prefetch(at + line);
    __builtin_prefetch(at + bytes - 1);
}

size_t count_bits(uint64_t mask) {
    if (!mask || !~mask) return mask ? 64 : 0;
    mask -= mask >> 1 & 0x5555555555555555;
    mask = (mask & 0x3333333333333333) + (mask >> 2 & 0x3333333333333333);
    return ((mask + (mask >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56;
}

template <class Test>
uint64_t where(uint64_t mask, Test test) {
    uint64_t kept = 0;
    for (; mask; mask &= mask - 1) {
        const int bit = __builtin_ctzll(mask);
        kept |= uint64_t(test(bit)) << bit;
    }
    return kept;
}

uint64_t within(const Part& part, const int64_t* column, size_t first, Range range, uint64_t rows) {
    const int64_t* values = part.checked(column + first, std::min(kBlock, part.rows - first));
    return where(rows, [&](int i) { return (range.low <= values[i]) & (values[i] <= range.high); });
}

}  // namespace

void Cascade::Seeker::work_out() {
    limit = query->best.limit();
    const double now = query->reach();
    reach = float(std::min(now, 1e15));
    most_gap = query->most_gap(now), near = query->near(now), cone = query->cone(now);
    // The coarse half is off by about a tenth of a series' norm, too much to judge a near match.
    use_coarse = !query->band && now * now > 0.2 * query->shape.length;
}

void Cascade::begin(std::deque<Query>& queries) {
    seekers_.clear();
    for (Query& query : queries) seekers_.push_back({&query});
}

void Cascade::visit(const Askers& askers, const Target& target, size_t block, uint64_t rows) {
    const Part& part = *target.part;
    if (const size_t left = part.rows - block * kBlock; left < kBlock) rows &= (uint64_t(1) << left) - 1;
    if (target.excluded) rows &= ~read_as<uint64_t>(target.excluded + block * 8);
    if (!rows) return;
    const uint8_t* codes = part.codes + block * kBlock * shape_.segments;
    if (!blocks_.full()) prefetch(codes, kBlock * shape_.segments);
    blocks_.push({askers, &target, block, rows}, [&](const Block& at) { test_summaries(at, codes); });
}

void Cascade::finish() {
    blocks_.drain([&](const Block& at) { test_summaries(at, nullptr); });
    dense_.drain([&](const Turn& turn) { test_coarse_block(turn, {}); });
    coarse_.drain([&](const Row& at) { test_coarse(at); });
    fine_.drain([&](const Row& at) { test_fine(at); });
    read_candidates();
}

// The queries take turns at the block while it is in the cache.
void Cascade::test_summaries(const Block& at, const uint8_t* ahead) {
    const Part& part = *at.target->part;
    const size_t segments = shape_.segments, held = count_bits(at.rows);
    const uint8_t* codes = part.checked(part.codes + at.block * kBlock * segments, kBlock * segments);
    const bool needs_gaps = !part.coarse || !shape_.normalize || seekers_[0].query->band;
    const bool crowded =
        !needs_gaps && seekers_.size() > 1 && count_bits(at.askers.bits[0]) + count_bits(at.askers.bits[1]) >= kCrowd;
    if (crowded) {
        spread_codes_.resize(2 * segments + 6);
        loops_.spread_codes(codes, segments, spread_codes_[0].bytes);
        if (ahead) prefetch(ahead, kBlock * segments);
    }
    if (!ahead) ahead = codes;
    Turn wide[Askers::kMost];
    size_t turns = 0;
    uint16_t gaps[kBlock];
    for (size_t word = 0; word < Askers::kMost / 64; ++word)
        for (uint64_t bits = at.askers.bits[word]; bits; bits &= bits - 1) {
            Seeker& seeker = seekers_[word * 64 + __builtin_ctzll(bits)];
            seeker.catch_up();
            counts.passed_envelope += held;
            uint64_t rows = at.rows;
            // While summaries rule nothing out, as on noise, only one block in eight tries them.
            if (needs_gaps || !seeker.use_coarse || seeker.fruitless < kFruitless || ++seeker.fruitless % 8 == 0) {
                const Query& query = *seeker.query;
                if (crowded) rows &= loops_.codes_spread(spread_codes_[0].bytes, segments, query.point, seeker.near.spread);
                else if (needs_gaps) rows &= loops_.codes_block(codes, ahead, segments, query.box, seeker.most_gap, gaps);
                else rows &= loops_.codes_near(codes, ahead, segments, query.point, seeker.near.square);
                seeker.fruitless = count_bits(rows) >= kBlock - 4 ? seeker.fruitless + 1 : 0;
                if (!rows) continue;
            }
            Turn turn{&seeker, at.target, at.block, rows};
            turn.rows = filtered(turn, codes, gaps);
            const size_t passed = count_bits(turn.rows);
            counts.passed_summary += passed;
            if (!part.coarse || !seeker.use_coarse || passed < kDense) pass_rows(turn, gaps);
            else if (passed < kSpreadRows) queue_coarse_block(turn);
            else wide[turns++] = turn;
        }
    if (turns > kCrowd) return test_crowded_block(wide, turns);
    for (size_t i = 0; i < turns; ++i) queue_coarse_block(wide[i]);
}

uint64_t Cascade::filtered(const Turn& turn, const uint8_t* codes, const uint16_t* gaps) {
    const Target& target = *turn.target;
    const size_t first = turn.block * kBlock;
    uint64_t rows = turn.rows;
    if (!target.times.all()) rows = within(*target.part, target.part->times, first, target.times, rows);
    if (!target.sequences.all()) rows = within(*target.part, target.part->sequences, first, target.sequences, rows);
    if (shape_.normalize) return rows;
    const Query& query = *turn.seeker->query;
    return where(rows, [&](int i) {
        const Moments row = moments({turn.seeker, &target, first + i});
        if (query.band) return !query.beyond_envelope(codes + i, kBlock, row);
        const double reach = query.reach(row);
        return reach >= 0 && gaps[i] <= query.most_gap(reach);
    });
}

void Cascade::pass_rows(const Turn& turn, const uint16_t* gaps) {
    const Part& part = *turn.target->part;
    const Query& query = *turn.seeker->query;
    for (uint64_t rows = turn.rows; rows; rows &= rows - 1) {
        const size_t i = __builtin_ctzll(rows);
        const Row row{turn.seeker, turn.target, turn.block * kBlock + i};
        if (!part.coarse) {
            const double gap = std::sqrt(double(gaps[i])) * shape_.step;
            keep(row, query.band && !shape_.normalize ? 0 : query.distance_from(gap, moments(row), -1));
            continue;
        }
        fetch(row, part.coarse);
        if (turn.seeker->use_coarse) coarse_.push(row, [&](const Row& next) { test_coarse(next); });
        else queue_fine(row);
    }
}

Moments Cascade::moments(const Row& at) const {
    const Part& part = *at.target->part;
    return shape_.normalize ? Moments{0, 1} : *part.checked(part.moments + at.row);
}

const uint8_t* Cascade::half(const Row& at, const uint8_t* column) const {
    return at.target->part->checked(column + at.row * shape_.sketch_bytes(), shape_.sketch_bytes());
}

const uint8_t* Cascade::halves(const Turn& turn, const uint8_t* column) const {
    const Part& part = *turn.target->part;
    const size_t first = turn.block * kBlock, bytes = shape_.sketch_bytes();
    return part.checked(column + first * bytes, std::min(kBlock, part.rows - first) * bytes);
}

void Cascade::fetch(const Row& at, const uint8_t* column) const {
    const size_t bytes = shape_.sketch_bytes();
    prefetch(column + at.row * bytes, bytes);
    at.target->part->announce(column + at.row * bytes, bytes);
}

void Cascade::test_coarse(const Row& at) {
    at.seeker->catch_up();
    const Cone cone = shape_.normalize ? at.seeker->cone : at.query().cone(at.query().reach(moments(at)));
    const uint8_t* coarse = half(at, at.target->part->coarse);
    const auto terms = read_as<CoarseTerms>(coarse);
    const float dot = float(loops_.plane_dot(coarse + sizeof terms, shape_.plane, cone.steps));
    if (!cone.excludes(terms.base, terms.scale, terms.along, terms.across, dot)) queue_fine(at);
}

void Cascade::queue_coarse_block(const Turn& turn) {
    const size_t bytes = shape_.sketch_bytes();
    const Halves ahead{turn.target->part->coarse + turn.block * kBlock * bytes, turn.rows};
    turn.target->part->announce(ahead.block, (kBlock - __builtin_clzll(turn.rows)) * bytes);
    dense_.push(turn, [&](const Turn& next) { test_coarse_block(next, ahead); });
}

void Cascade::test_coarse_block(const Turn& turn, Halves ahead) {
    turn.seeker->catch_up();
    const Halves coarse{halves(turn, turn.target->part->coarse), turn.rows};
    queue_fine(Turn{turn.seeker, turn.target, turn.block, loops_.coarse_block(coarse, ahead, shape_.plane, turn.seeker->cone)});
}

// Several queries want most of one block, so arithmetic is the limit, and memory has time to spare.
void Cascade::test_crowded_block(Turn* turns, size_t count) {
    const Part& part = *turns->target->part;
    const size_t first = turns->block * kBlock, held = std::min(kBlock, part.rows - first);
    const size_t bytes = held * shape_.sketch_bytes();
    const uint8_t *coarse = halves(*turns, part.coarse), *fine = part.fine + first * shape_.sketch_bytes();
    spread_coarse_.resize(sizeof(CoarseTerms) + 2 * shape_.plane);
    loops_.spread_coarse(coarse, held, shape_.plane, spread_coarse_[0].bytes);
    size_t fetched = 0, passed = 0;
    for (Turn* turn = turns; turn < turns + count; ++turn) {
        turn->seeker->catch_up();
        turn->rows &= loops_.coarse_spread(spread_coarse_[0].bytes, shape_.plane, turn->seeker->cone);
        passed += count_bits(turn->rows);
        for (const size_t end = std::min(bytes, fetched + 256); fetched < end; fetched += 64)
            __builtin_prefetch(fine + fetched, 0, 2), __builtin_prefetch(coarse + bytes + fetched, 0, 2);
    }
    const bool at_once = passed >= kBlock / 2;
    if (at_once) halves(*turns, part.fine);
    for (Turn* turn = turns; turn < turns + count; ++turn) {
        const Seeker& seeker = *turn->seeker;
        if (at_once && turn->rows)
            turn->rows = loops_.fine_block({coarse, turn->rows}, fine, shape_.plane, seeker.query->probe, seeker.reach);
        queue_fine(*turn);
    }
}

void Cascade::queue_fine(const Turn& turn) {
    for (uint64_t rows = turn.rows; rows; rows &= rows - 1)
        queue_fine(Row{turn.seeker, turn.target, turn.block * kBlock + __builtin_ctzll(rows)});
}

void Cascade::queue_fine(const Row& at) {
    fetch(at, at.target->part->fine);
    fine_.push(at, [&](const Row& next) { test_fine(next); });
}

void Cascade::test_fine(const Row& at) {
    Query& query = at.query();
    const uint8_t *coarse = half(at, at.target->part->coarse), *fine = half(at, at.target->part->fine);
    const Terms terms = read_as<Terms>(fine);
    const Moments row = moments(at);
    if (query.band) {
        // LB_Keogh is a distance to a box, so it moves by no more than the series does.
        loops_.unsketch(coarse, fine, shape_.length, shape_.plane, row, series_.data());
        const double gap = loops_.square_gap(series_.data(), query.low.data(), query.high.data(), shape_.length);
        const double error = row.deviation * terms.error + 1e-14 * std::abs(row.mean) * shape_.length;
        return keep(at, std::sqrt(gap) - error);
    }
    const Probe& probe = query.probe;
    const int64_t dot = loops_.sketch_dot(coarse + sizeof terms, fine + sizeof terms, shape_.plane, probe.steps);
    const double estimate = probe.estimate(terms, float(dot));
    const double error = double(probe.error) + terms.error;
    // Most rows end here, without the wait for a square root.
    if (const double most = at.seeker->reach * 1.00001 + error; estimate - probe.slack > most * most) return;
    const double least = std::sqrt(std::max(0.0, estimate - probe.slack)) - error;
    const double bound = query.distance_from(std::max(0.0, least), row, -1);
    if (bound > query.best.limit()) return;
    query.best.promise(query.distance_from(std::sqrt(estimate + probe.slack) + error, row, +1));
    keep(at, bound);
}

void Cascade::keep(const Row& at, double bound) {
    if (!(bound <= at.query().best.limit())) return;
    ++counts.passed_sketch;
    candidates_.push_back({at, bound, {}});
    // A Euclidean sketch tightens the best-so-far by itself, so its series can wait.
    const bool can_wait = at.target->part->coarse && !at.query().band;
    if (candidates_.size() < (can_wait ? kMostPatience : patience_)) return;
    read_candidates();
    patience_ = std::min(patience_ + patience_ / 2, at.target->part->locations ? kMostPatience : 256);
}

// With sketches the bounds are tight: reading the nearest first leaves most unread. Without them
// most must be read, and file order suits the disk (the papers' SIMS).
void Cascade::read_candidates() {
    if (candidates_.empty()) return;
    const Part& any = *candidates_[0].target->part;
    const bool file_order = !any.coarse && any.locations;
    const auto locate = [&](Candidate& c) { c.place = c.target->part->locate(c.row, shape_.length); };
    if (file_order) {
        std::for_each(candidates_.begin(), candidates_.end(), locate);
        std::sort(candidates_.begin(), candidates_.end(), [](const Candidate& a, const Candidate& b) {
            return std::less<>()(a.place.values, b.place.values);
        });
    } else if (any.coarse || candidates_.size() <= kBlock) {
        std::sort(candidates_.begin(), candidates_.end(),
                  [](const Candidate& a, const Candidate& b) { return a.bound < b.bound; });
    }
    const auto wanted = [](const Candidate& c) { return c.bound <= c.query().best.limit(); };
    const auto measure_if_wanted = [&](const Candidate* c) { if (wanted(*c)) measure(*c); };
    Queue<const Candidate*, 2> ahead;
    for (Candidate& candidate : candidates_) {
        if (!wanted(candidate)) continue;
        if (!file_order) locate(candidate);
        const size_t bytes = shape_.length * kItemSize[candidate.place.dtype];
        prefetch(candidate.place.values, bytes);
        if (any.coarse) candidate.target->part->announce_series(candidate.place.values, bytes);
        if (const uint32_t* checks = candidate.target->part->checks) __builtin_prefetch(checks + candidate.row);
        ahead.push(&candidate, measure_if_wanted);
    }
    ahead.drain(measure_if_wanted);
    candidates_.clear();
    warp_lanes();
}

void Cascade::measure(const Candidate& at) {
    if (++counts.series_read % 64 == 0) team_.poll();
    const Query& query = at.query();
    const size_t length = shape_.length;
    double* series = series_.data();
    at.target->part->read(shape_, at.row, at.place, series);
    if (shape_.normalize) {
        // Against a flat series all others tie, and rounding must not decide their order.
        const bool flat = loops_.normalize(series, length).deviation == 0;
        const bool flat_query = query.moments.deviation == 0;
        if (flat || flat_query) return offer(at, flat == flat_query ? 0 : double(length));
    }
    if (!query.band) return offer(at, loops_.square_distance(series, query.values.data(), length));

    if (std::sqrt(loops_.square_gap(series, query.low.data(), query.high.data(), length)) > query.best.limit())
        return;
    if (!lanes_.empty() && lanes_[0].seeker != at.seeker) warp_lanes();
    lane_series_.resize(length * kLanes), lane_ahead_.resize(length * kLanes);
    double ahead = 0;
    for (size_t i = length, cell = (length - 1) * kLanes + lanes_.size(); i--; cell -= kLanes) {
        lane_series_[cell] = series[i], lane_ahead_[cell] = ahead;
        const double gap = series[i] - std::min(std::max(series[i], query.low[i]), query.high[i]);
        ahead += gap * gap;
    }
    lanes_.push_back(at);
    if (lanes_.size() == kLanes) warp_lanes();
}

void Cascade::warp_lanes() {
    if (lanes_.empty()) return;
    const Query& query = lanes_[0].query();
    const size_t length = shape_.length;
    for (size_t i = 0; i < length; ++i)  // an empty lane must not keep the others from giving up
        for (size_t lane = lanes_.size(); lane < kLanes; ++lane) lane_ahead_[i * kLanes + lane] = __builtin_inf();
    cells_.resize((length + 1) * kLanes);
    const double limit = query.best.limit();
    double squares[kLanes];
    loops_.warp({query.values.data(), lane_series_.data(), lane_ahead_.data(), cells_.data(), length,
                 query.band, limit * limit, [](void* team) { static_cast<Team*>(team)->poll(); }, &team_},
                squares);
    for (size_t lane = 0; lane < lanes_.size(); ++lane) offer(lanes_[lane], squares[lane]);
    lanes_.clear();
}

void Cascade::offer(const Row& at, double square) {
    const double distance = std::sqrt(square);
    if (!(distance <= at.query().best.limit())) return;
    const Part& part = *at.target->part;
    at.query().best.offer({distance, *part.checked(part.ids + at.row), at.target->index, at.row});
}

}  // namespace coconut
