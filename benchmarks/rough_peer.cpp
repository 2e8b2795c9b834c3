// Rough Heston by the hybrid QE scheme (Gatheral, "Efficient simulation of affine forward variance
// models", 2022), or by Euler's. rough_peer.py builds it, and explains its inputs and outputs.
// Paths run in blocks that fill the vector registers. Draws are float32, and all else is float64.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <random>
#include <vector>

constexpr int LANES = 16, TILE = 8;
#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; ++i)
typedef double Row __attribute__((vector_size(8 * LANES)));

struct Job {
    int64_t is_hybrid, n_steps, n_fixings, n_spans, n_paths, seed;
    double dt, hurst, rho, first_mean;
    const double *forward_variances, *weights, *forwards, *span_scores;
    double *out;
};

// A xoshiro256++ for each lane, and Box and Muller's transform.
class Normals {
    uint64_t a[LANES], b[LANES], c[LANES], d[LANES];

  public:
    explicit Normals(uint64_t seed) {
        std::mt19937_64 source(seed);
        for (uint64_t *word : {a, b, c, d}) std::generate_n(word, LANES, std::ref(source));
    }

    void draw(Row &first, Row &second) {
        EACH_LANE {
            const uint64_t sum = a[i] + d[i], bits = (sum << 23 | sum >> 41) + a[i], t = b[i] << 17;
            c[i] ^= a[i], d[i] ^= b[i], b[i] ^= c[i], a[i] ^= d[i], c[i] ^= t;
            d[i] = d[i] << 45 | d[i] >> 19;
            const float radius = sqrtf(-2 * logf((int32_t(bits >> 33) + 0.5f) * 0x1p-31f));
            const float angle = int32_t(bits) * float(0x1p-31 * M_PI);
            // Two sines, since a sine and a cosine become one call that does not vectorise.
            first[i] = radius * sinf(angle), second[i] = radius * sinf(angle + float(M_PI_2));
        }
    }
};

// Andersen's draw with this mean and variance, less the mean. It rises with the normal score.
inline float centred_qe(float mean, float variance, float score) {
    const float psi = variance / (mean * mean), half = std::min(psi, 1.5f) / 2;
    const float fixed = sqrtf(1 - half), free = half / (1 + fixed);
    const float quadratic = free * (score * score - 1) + 2 * sqrtf(fixed * free) * score;
    const float scale = (1 + psi) / 2, tail = erfcf(score * float(M_SQRT1_2)) / 2;
    const float exponential = -scale * std::min(logf(tail * scale), 0.0f) - 1;
    return mean * (psi < 1.5f ? quadratic : exponential);
}

// What the first `count` shocks add to the next TILE forward variances. Each is read only once.
void add_past(const Row *shocks, int count, const double *weights, Row *ahead) {
    double sums[TILE][LANES] = {};
    for (int step = 0; step < count; ++step)
#pragma GCC unroll 8
        for (int k = 0; k < TILE; ++k)
            EACH_LANE sums[k][i] += weights[count + k - step] * shocks[step][i];
    for (int k = 0; k < TILE; ++k) EACH_LANE ahead[k][i] = sums[k][i];
}

// Moves a span's independent scores together, so that their sum has the given score.
void condition(Row *scores, int count, const double *given) {
    Row shift = {};
    for (int step = 0; step < count; ++step) shift -= scores[step] / double(count);
    EACH_LANE shift[i] += given[i] / sqrt(count);
    for (int step = 0; step < count; ++step) scores[step] += shift;
}

template <bool is_hybrid> void run(const Job job) {
    const int n = job.n_steps, by_fixing = n / job.n_fixings, by_span = n / job.n_spans;
    const double dt = job.dt, rho = job.rho, lean = 2 * job.hurst / (1 + 2 * job.hurst);
    const double slope = job.first_mean, rest = job.weights[0] * job.weights[0] - slope * slope;
    std::vector<Row> scores(n), others(n), shocks(n), spots(job.n_fixings + 1);
    Normals normals(job.seed);
    for (int64_t first = 0; first < job.n_paths; first += LANES) {
        for (int step = 0; step < n; ++step) normals.draw(scores[step], others[step]);
        for (int at = 0; at < job.n_fixings; at += 2) normals.draw(spots[at], spots[at + 1]);
        for (int at = 0; at < job.n_spans; ++at)
            condition(&scores[at * by_span], by_span, job.span_scores + at * job.n_paths + first);

        Row ahead[TILE], v = Row{} + job.forward_variances[0], integral = {}, driver = {};
        Row log_spot = {}, total = {}, log_total = {}, mean = {}, spread = {}, drivers = {};
        for (int step = 0; step < n; ++step) {
            const int place = step % TILE;
            if (place == 0) add_past(shocks.data(), step, job.weights, ahead);
            const Row expected = ahead[place] + job.forward_variances[step + 1];
            const Row score = scores[step], other = others[step];
            Row shock;
            EACH_LANE {
                if (is_hybrid) {
                    const double half = std::max(expected[i], 1e-10) / 2;
                    const double size = dt * (2 * half * (1 - lean) + lean * v[i]);
                    const double along = centred_qe(half, size * slope * slope, score[i]);
                    const double end = 2 * half + along + centred_qe(half, size * rest, other[i]);
                    shock[i] = along / slope;
                    integral[i] += dt * (v[i] + end) / 2, v[i] = std::max(end, 0.0);
                } else {
                    shock[i] = sqrt(v[i] * dt) * score[i], integral[i] += dt * v[i];
                    v[i] = std::max(expected[i] + slope * shock[i], 0.0);
                }
            }
            shocks[step] = shock, driver += shock;
            for (int k = place + 1; k < TILE; ++k) ahead[k] += job.weights[k - place] * shock;
            if ((step + 1) % by_fixing) continue;

            const int at = step / by_fixing;
            const double share = 1 - double(at) / job.n_fixings;
            const Row drift = rho * driver - integral / 2, own = (1 - rho * rho) * integral;
            EACH_LANE {
                log_spot[i] += drift[i] + sqrt(std::max(own[i], 0.0)) * spots[at][i];
                total[i] += job.forwards[at] * exp(log_spot[i]);
            }
            log_total += log_spot / double(job.n_fixings), mean += share * drift, spread += share * share * own;
            drivers += share * driver, integral = driver = Row{};
        }
        double *out = job.out + first;
        for (Row row : {total, log_total, mean, spread, drivers}) {
            EACH_LANE out[i] = row[i];
            out += job.n_paths;
        }
    }
}

extern "C" void simulate(const Job *job) { job->is_hybrid ? run<true>(*job) : run<false>(*job); }
