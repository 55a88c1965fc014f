// The bootstrap filter for the volatility model, tuned by hand for one core: the limit of speed.
//
// It takes shortcuts that a library cannot. Its generator, xoshiro128+ (Blackman and Vigna 2021),
// has a state and no keys. Positions are summed in float32, and nothing is checked for NaN.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __AVX512F__
#include <immintrin.h>
#endif

enum { LANES = 16 };
typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Words __attribute__((vector_size(4 * LANES)));

static const Ints LANE = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

#define CONVERT __builtin_convertvector
// Each lane takes the value of the one so many before it, or 0.
#define LAGGED(v, lag) __builtin_shuffle((v) - (v), v, LANE + (LANES - (lag)))
#define LAST(v) __builtin_shuffle(v, LANE * 0 + (LANES - 1))

#ifdef __AVX512F__
#define LARGER(a, b) _mm512_max_ps(a, b)
#define LATER(a, b) ((Ints)_mm512_max_epi32((__m512i)(a), (__m512i)(b)))
#else
#define LATER(a, b) (((a) & ((a) > (b))) | ((b) & ((a) <= (b))))
#define LARGER(a, b) ((Floats)(((Ints)(a) & ((a) > (b))) | ((Ints)(b) & ((a) <= (b)))))
#endif

static inline Floats exponential(Floats x) {
  x = LARGER(x, (Floats){0} - 87);
  Floats shifted = x * 1.44269504f + 0x1.8p23f, r = x - (shifted - 0x1.8p23f) * 0.693147181f;
  Floats near = ((((r * (1.f / 720) + 1.f / 120) * r + 1.f / 24) * r + 1.f / 6) * r + 0.5f) * r * r + r + 1;
  return (Floats)((Ints)near + ((Ints)shifted << 23));
}

static inline Floats logarithm(Floats x) {
  Ints power = ((Ints)x - 0x3f3504f3) >> 23;
  Floats m = (Floats)((Ints)x - (power << 23)), s = (m - 1) / (m + 1), z = s * s;
  return CONVERT(power, Floats) * 0.693147181f + s * (((z * (2.f / 7) + 0.4f) * z + 2.f / 3) * z + 2);
}

// The rational quantile function of motes.kernels.draws.
static inline Floats normal(Words s[4]) {
  Words word = s[0] + s[3], carried = s[1] << 9;
  s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= carried;
  s[3] = s[3] << 11 | s[3] >> 21;
  Floats u = CONVERT((Ints)word, Floats) * 0x1.fffffep-32f, w = -logarithm((1 - u) * (1 + u));
  Floats above = (2.921244027e-05f * w + 0.00100251935f) * w + 0.01190237195f;
  Floats below = (1.003823489e-06f * w + 0.0001697543604f) * w + 0.002291431814f;
  above = ((above * w + 0.08998828939f) * w + 0.4528984083f) * w + 1.253314281f;
  below = ((below * w + 0.03269132165f) * w + 0.09956410934f) * w + 1;
  return u * above / below;
}

static inline uint32_t mixed(uint64_t *counter) {
  uint64_t z = *counter += 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  return (z ^ z >> 27) * 0x94d049bb133111eb >> 32;
}

static inline float sum(Floats v) {
  for (int lag = LANES / 2; lag; lag /= 2) v += __builtin_shuffle(v, LANE ^ lag);
  return v[0];
}

// Systematic resampling, from x into parents. Each particle marks its first slot.
static void resample(int size, float scale, float shift, const Floats *weights, const float *x,
                     float *parents, int32_t *firsts, int32_t *marks) {
  int count = (size + LANES - 1) / LANES;
  Floats reached = (Floats){0} + shift;
  for (int k = 0; k < count; k++) {
    Floats own = weights[k] * scale, total = own + LAGGED(own, 1);
    total += LAGGED(total, 2), total += LAGGED(total, 4), total += LAGGED(total, 8);
    ((Ints *)firsts)[k] = -LATER(-CONVERT(reached + (total - own), Ints), LANE * 0 - size);
    ((Ints *)marks)[k] = LANE * 0;
    reached += LAST(total);
  }
#pragma GCC unroll 4
  for (int i = 0; i < size; i++) marks[firsts[i]] = i;
  Ints latest = {0};
  for (int k = 0; k < count; k++) {
    Ints a = ((Ints *)marks)[k];
    a = LATER(a, LAGGED(a, 1)), a = LATER(a, LAGGED(a, 2)), a = LATER(a, LAGGED(a, 4));
    a = LATER(a, LAGGED(a, 8));
    ((Ints *)marks)[k] = LATER(a, latest);
    latest = LATER(latest, LAST(a));
  }
#pragma GCC unroll 4
  for (int i = 0; i < size; i++) parents[i] = x[marks[i]];
}

double log_likelihood(const float *theta, const float *y, int length, int size, float threshold,
                      uint64_t seed) {
  const float mu = theta[0], phi = theta[1], sigma = theta[2];
  const int count = (size + LANES - 1) / LANES, room = count + 1;
  Floats *memory = aligned_alloc(sizeof(Floats), 6 * room * sizeof(Floats));
  Floats *x = memory, *spare = x + room, *logs = spare + room, *weights = logs + room;
  int32_t *firsts = (int32_t *)(weights + room), *marks = firsts + room * LANES;
  // The lanes past the last particle have no weight.
  const Floats padding = CONVERT(LANE + (count - 1) * LANES >= size, Floats) * 1e30f;
  Words state[4];
  for (int i = 0; i < 4 * LANES; i++) state[i / LANES][i % LANES] = mixed(&seed);
  memset(memory, 0, 6 * room * sizeof(Floats));
  logs[count - 1] = padding;

  double total = 0;
  float last = 0;
  for (int t = 0; t < length; t++) {
    const float memory_of_x = t ? phi : 0, noise = t ? sigma : sigma / sqrtf(1 - phi * phi);
    const float level = mu * (1 - memory_of_x), square = -0.5f * y[t] * y[t];
    for (int k = 0; k < count; k++) x[k] = level + memory_of_x * x[k] + noise * normal(state);
    Floats peaks = (Floats){0} - INFINITY, sums = {0}, squares = {0};
    for (int k = 0; k < count; k++) {
      logs[k] += square * exponential(-x[k]) - 0.5f * x[k] - last;
      peaks = LARGER(peaks, logs[k]);
    }
    for (int lag = LANES / 2; lag; lag /= 2) peaks = LARGER(peaks, __builtin_shuffle(peaks, LANE ^ lag));
    for (int k = 0; k < count; k++) {
      Floats weight = weights[k] = exponential(logs[k] - peaks);
      sums += weight, squares += weight * weight;
    }
    const float mass = sum(sums);
    total += (last = peaks[0] + logf(mass / size)) - 0.5 * log(2 * M_PI);
    if (threshold >= 1 || mass * mass < threshold * size * sum(squares)) {
      Floats *parents = spare;
      resample(size, size / mass, mixed(&seed) * 0x1p-32f, weights, (float *)x, (float *)parents,
               firsts, marks);
      spare = x, x = parents, last = 0;
      memset(logs, 0, count * sizeof(Floats));
      logs[count - 1] = padding;
    }
  }
  free(memory);
  return total;
}
