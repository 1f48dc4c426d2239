// The yardstick for the spectrum: the closed form in a plain loop over pairs, on one thread.
#include <cmath>
#include <complex>

constexpr int ORDER = 32;

// e^-x I_k(x) for k = 0..ORDER. Upwards from the asymptotic series where that is stable, else by
// Miller's recurrence downwards.
static void scaled_bessel(double x, double* values) {
  if (x > 200) {
    double lead = 1 / std::sqrt(2 * M_PI * x), t = 1 / (8 * x);
    values[0] = lead * (1 + t * (1 + t * (4.5 + t * 37.5)));
    values[1] = lead * (1 - t * (3 + t * (7.5 + t * 52.5)));
    for (int k = 1; k < ORDER; ++k) values[k + 1] = values[k - 1] - 16 * k * t * values[k];
    return;
  }
  double above = 0, here = 1e-280, sum = 0, step = 2 / std::fmax(x, 1e-6);
  for (int k = ORDER + 8 + int(4 * std::sqrt(x)); k > 0; --k) {
    double below = above + k * step * here;
    sum += 2 * here, above = here, here = below;
    if (k <= ORDER + 1) values[k - 1] = here;
  }
  for (int k = 0; k <= ORDER; ++k) values[k] /= sum + here;
}

extern "C" void scalar_spectrum(const double* xy, int count, double sigma, std::complex<double>* sums) {
  double values[ORDER + 1];
  for (int i = 0; i < count; ++i)
    for (int j = i + 1; j < count; ++j) {
      std::complex<double> d(xy[2 * j] - xy[2 * i], xy[2 * j + 1] - xy[2 * i + 1]), phase = 1;
      std::complex<double> turn = -d * d / std::fmax(std::norm(d), 1e-300);
      scaled_bessel(std::norm(d) / (8 * sigma * sigma), values);
      for (int k = 0; k <= ORDER; ++k, phase *= turn) sums[k] += values[k] * phase;
    }
}
